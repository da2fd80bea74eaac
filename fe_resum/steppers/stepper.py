"""`Stepper`: time stepping of one UFL form."""

import math
from collections.abc import Sequence
from time import perf_counter
from typing import cast

from dolfinx import fem
from dolfinx.mesh import EntityMap

from fe_resum.assembly.dofs.conditions import Conditions
from fe_resum.assembly.form_matrix import CompilerFlags
from fe_resum.data.update import Update
from fe_resum.forms.fields import Fields, Residual, Unknown, Velocity
from fe_resum.linalg.solver import PetscOptions
from fe_resum.steppers.arguments import check_state
from fe_resum.steppers.driver import Driver
from fe_resum.steppers.model import Model
from fe_resum.steppers.options import Options, checked_settings
from fe_resum.summation.protocol import Summation


class Stepper(Driver):
    """Steps `F(u, Dt(u), t; v) = 0` in long, error-controlled steps, continuous in time.

    Args:
        F: The residual form. For a list of unknowns, one form on their `ufl.MixedFunctionSpace`,
            or a list with one form for each.
        u: Holds the initial state, and then the solution: a Function, or a list of them.
        t: Holds the start time, and then the time of `u`.
        bcs: Conditions from `fe_resum.dirichletbc`, `fe_resum.periodic` or `fem.dirichletbc`.
        velocity: Holds `u'` if the form has `Dt(u, 2)`. For a list of unknowns it is a list, with
            None for those of lower order.
        update: Sets Constants and Functions to their values at a given time, as the data part of
            a time loop does. It is called at many times, in any order.
        entity_maps: Join submeshes with their parents, as in `dolfinx.fem.form`.
        method: "auto" takes whichever is cheapest as the run goes on: "series", "shifted" (for
            linear forms) or the implicit "bdf". Naming `summation`, `order`, `criterion` or
            `fixed_step` selects "series".
        summation: How the series is summed: "pade" unless another name, or an object such as
            `Borel(...)`, is given.
        order: Highest term of the series, 2 to 40; chosen from `rtol` by default.
        rtol: Relative tolerance on each field's L2 norm.
        atol: Absolute tolerance on each field's root mean square. By default a small fraction of
            the greatest size that the field has had, so that units do not matter.
        max_step: Longest step.
        fixed_step: Takes steps of this length, and warns if they miss the tolerance.
        criterion: "estimate" by default. The papers' "cochelin" and "residual" bound no error.
        petsc_options: Override the choice of linear solver.
        petsc_options_prefix: Prefix of that solver's options.
        form_compiler_options: For FFCx, as in `dolfinx.fem.form`.
        jit_options: For the compilation of the matrices' forms, as in `dolfinx.fem.form`.

    Raises:
        UnsupportedFormError: The form is ill-posed, or the method that was named cannot take it.
        OptionError: An argument is outside its limits.
    """

    _model = Model()

    def __init__(
        self,
        F: Residual,
        u: Unknown,
        t: fem.Constant,
        bcs: Conditions = None,
        *,
        velocity: Velocity = None,
        update: Update | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
        method: str = "auto",
        summation: str | Summation | None = None,
        order: int | None = None,
        rtol: float = 1e-6,
        atol: float | None = None,
        max_step: float = math.inf,
        fixed_step: float | None = None,
        criterion: str | None = None,
        petsc_options: PetscOptions | None = None,
        petsc_options_prefix: str = "fe_resum_",
        form_compiler_options: CompilerFlags | None = None,
        jit_options: CompilerFlags | None = None,
    ) -> None:
        started, given = perf_counter(), locals()
        check_state(u, t, velocity)
        fields = Fields(u, velocity, entity_maps)
        options = cast(Options, {k: given[k] for k in Options.__annotations__})
        settings = checked_settings(fields.functions[0], options)
        super().__init__(fields.residual(F), fields, t, bcs, settings, self._model)
        self.stats.setup_time = perf_counter() - started
