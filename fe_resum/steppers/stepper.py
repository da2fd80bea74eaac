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
    """Solves a time-dependent problem that is written as one UFL form, `F(u, Dt(u), t; v) = 0`.

    The stepper chooses its method and its steps so that the error stays within the tolerance. The
    solution is continuous in time, so you can ask for it at any time without shortening the steps.
    Time only moves forward. Under MPI, all ranks must make the stepper and call its methods
    together, with the same options.

    You may change `u`, `t` or any Constant or Function of the form between two calls, in the body
    of a loop or in a callback. The change holds from the time in `t` on.

    On a dissipative problem, the relative L2 error of each field stays within about 10 `rtol`. This
    is the error of the time stepping alone, without that of the mesh. If there is no dissipation,
    the errors of the steps add up, so compare two runs with different tolerances.

    Args:
        F: The residual form, with `Dt` for the time derivatives. For a list of unknowns, give one
            form on their `ufl.MixedFunctionSpace`, or a list with one form for each unknown.
        u: A Function, or a list of Functions, that holds the initial state and then the solution.
            It must be real and in double precision. On a mixed space, give the whole Function.
        t: A scalar Constant that holds the start time, and then the time of `u`.
        bcs: A list of boundary conditions from `fe_resum.dirichletbc`, `fe_resum.periodic` or
            `dolfinx.fem.dirichletbc`.
        velocity: If the form has `Dt(u, 2)`, a second Function in the space of `u` that holds
            `u'`. For a list of unknowns it is a list, with `None` for those of lower order.
        update: A function `update(time)` that sets Constants, Functions and boundary values to
            their values at that time. The result must depend on the time alone, because the
            stepper calls it at many times and in any order. It is called at least 256 times in a
            run, once in each `max_step`, and at each time given to `sample`. A pulse between two
            calls is missed, so set `max_step` if a pulse lasts less than 0.4% of the run.
        entity_maps: The maps that join submeshes with their parents, as in `dolfinx.fem.form`.
        method: With `"auto"`, the stepper changes to the cheapest method as the run goes on. You
            can also name one. `"series"` is the summed Taylor series, `"shifted"` is a Krylov
            method for linear forms, and `"bdf"` is implicit. Giving `summation`, `order`,
            `fixed_step` or `criterion` selects `"series"`, and cannot go with another method.
        summation: How the series is summed. The default is `"pade"`. The others are `"taylor"`,
            `"borel"`, `"factorial"` and `"meijer"`, or a `Borel`, `Factorial` or `Meijer` object;
            `resum` describes them. `"shifted"` means the same as `method="shifted"`.
        order: The highest power in the series, from 2 to 40. By default it rises from 17 at
            `rtol=1e-6` to 20 at `rtol=1e-9`, and stays within that range.
        rtol: The relative tolerance on the L2 norm of each field. It must be at least 1e-14 and
            below 1, or else 0 with a positive `atol`. The components of a vector share one norm,
            so make them fields of a mixed space if their sizes differ greatly.
        atol: The absolute tolerance on the root mean square of each field, 0 or more. The default
            does not depend on your units. It is `1e-6 * rtol`, but at least 1e-14, times the
            greatest size that the field has had, and it stays above the field's rounding error.
        max_step: The greatest length of a step. By default there is no limit.
        fixed_step: Makes the steps this long, without error control. The stepper warns if they
            miss the tolerance, and fails if they are unstable. It cannot go with a shorter
            `max_step`, or with the criteria `"cochelin"` and `"residual"`.
        criterion: The rule that ends a step of the series. The default, `"estimate"`, controls the
            error. The two published rules do not. `"cochelin"` ends the step where the last term
            is `rtol` times the first, and `"residual"` where the residual reaches
            `atol + rtol * norm(u)`.
        petsc_options: PETSc options that replace the automatic choice of the linear solver.
        petsc_options_prefix: The prefix of that solver in PETSc's options database.
        form_compiler_options: Options for FFCx, as in `dolfinx.fem.form`. They apply to the forms
            of the matrices.
        jit_options: Options for the C compilation of those forms, as in `dolfinx.fem.form`.

    Attributes:
        stats (Statistics): The counts and timings so far, and which method ran when.

    Raises:
        UnsupportedFormError: The form is ill-posed, or the method that you named cannot solve it.
        OptionError: An argument is outside its limits, or differs between the ranks.

    Examples:
        The solution of `u' = cos(t)` with `u(0) = 0` is `sin(t)`.

        >>> import fe_resum as fr
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> domain = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
        >>> V = fem.functionspace(domain, ("Lagrange", 1))
        >>> u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
        >>> stepper = fr.Stepper((fr.Dt(u) - ufl.cos(t)) * v * ufl.dx, u, t)
        >>> stepper.solve(1.0)
        1.0
        >>> for time in stepper.sample([2.0, 3.0]):
        ...     print(f"u({time}) = {u.x.array[0]:.4f}")
        u(2.0) = 0.9093
        u(3.0) = 0.1411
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
