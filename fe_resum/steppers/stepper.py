"""`Stepper`: time stepping of one UFL form."""

import math
from collections.abc import Sequence
from time import perf_counter
from typing import Any

import ufl
from dolfinx import fem

from fe_resum.control.method import Expander
from fe_resum.control.options import StepOptions
from fe_resum.forms.refusals import check_form
from fe_resum.linalg.solver import solver_settings
from fe_resum.methods.series import SeriesExpander
from fe_resum.methods.shifted.steps import ShiftedExpander, check_shifted_options
from fe_resum.numerics.statistics import Statistics
from fe_resum.steppers.arguments import agreed_options, check_state
from fe_resum.steppers.driver import Driver
from fe_resum.summation.choice import choose_summation
from fe_resum.summation.protocol import Summation
from fe_resum.systems.form_system import FormSystem
from fe_resum.systems.linear_system import LinearSystem


class Stepper(Driver):
    """Steps `F(u, Dt(u), t; v) = 0` in long, error-controlled steps, continuous in time.

    Args:
        F: The residual form.
        u: Holds the initial state, and then the solution.
        t: Holds the start time, and then the time of `u`.
        bcs: Conditions from `fe_resum.dirichletbc` or `dolfinx.fem.dirichletbc`.
        velocity: Holds `u'` if the form has `Dt(Dt(u))`.
        summation: A name, or an object such as `Borel(...)`. "shifted" is for linear forms.
        order: Highest term of the series, 2 to 40; chosen from `rtol` by default.
        rtol: Relative tolerance on each field's L2 norm.
        atol: Absolute tolerance on each field's root mean square. By default a small fraction of
            the greatest size that the field has had, so that units do not matter.
        max_step: Longest step.
        fixed_step: Takes steps of this length, and warns if they miss the tolerance.
        criterion: "estimate", or the papers' "cochelin" or "residual", which bound no error.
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
        bcs: Sequence[Any] | None = None,
        *,
        velocity: fem.Function | None = None,
        summation: str | Summation = "pade",
        order: int | None = None,
        rtol: float = 1e-6,
        atol: float | None = None,
        max_step: float = math.inf,
        fixed_step: float | None = None,
        criterion: str = "estimate",
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str = "fe_resum_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        started, stats = perf_counter(), Statistics()
        check_state(u, t, velocity)
        options = agreed_options(
            u,
            lambda: StepOptions(
                order=order,
                rtol=rtol,
                atol=atol,
                max_step=max_step,
                fixed_step=fixed_step,
                criterion=criterion,
            ),
        )
        if summation == "shifted":
            check_shifted_options(options)
        else:
            chosen = choose_summation(summation)
        check_form(F, u)
        settings = solver_settings(u, petsc_options, petsc_options_prefix, stats)
        compiling = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        problem = F, u, t, velocity, bcs, options, settings, compiling
        system: FormSystem
        if summation == "shifted":
            system = LinearSystem(*problem)
            expander: Expander = ShiftedExpander(system, options, stats)
        else:
            system = FormSystem(*problem)
            expander = SeriesExpander(system, chosen, options, stats)
        super().__init__(system, t, expander, options, stats)
        stats.setup_time = perf_counter() - started
