"""`Stepper`: time stepping of one UFL form."""

import math
from time import perf_counter
from typing import cast

import ufl
from dolfinx import fem

from fe_resum.assembly.boundary_values import Conditions
from fe_resum.assembly.form_matrix import CompilerFlags
from fe_resum.forms.refusals import check_form
from fe_resum.linalg.solver import PetscOptions
from fe_resum.steppers.arguments import check_state
from fe_resum.steppers.driver import Driver
from fe_resum.steppers.options import Options, checked_settings
from fe_resum.summation.protocol import Summation
from fe_resum.systems.form_system import FormSystem


class Stepper(Driver):
    """Steps `F(u, Dt(u), t; v) = 0` in long, error-controlled steps, continuous in time.

    Args:
        F: The residual form.
        u: Holds the initial state, and then the solution.
        t: Holds the start time, and then the time of `u`.
        bcs: Conditions from `fe_resum.dirichletbc` or `dolfinx.fem.dirichletbc`.
        velocity: Holds `u'` if the form has `Dt(Dt(u))`.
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
        UnsupportedFormError: The form has no series that fe_resum can build.
        OptionError: An argument is outside its limits.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        t: fem.Constant,
        bcs: Conditions = None,
        *,
        velocity: fem.Function | None = None,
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
        settings = checked_settings(
            u, cast(Options, {k: given[k] for k in Options.__annotations__})
        )
        check_form(F, u)
        system = FormSystem(
            F, u, t, velocity, bcs, settings.steps, settings.solver, settings.compiler
        )
        super().__init__(system, t, settings)
        self.stats.setup_time = perf_counter() - started
