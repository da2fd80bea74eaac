"""`NavierStokes`: incompressible flow on Taylor-Hood elements."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from numbers import Real
from time import perf_counter
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fe_resum.assembly.state_layout import write
from fe_resum.control.options import StepOptions
from fe_resum.errors import OptionError, StepFailure
from fe_resum.forms.bases import owned_size
from fe_resum.forms.refusals import check_form
from fe_resum.linalg.solver import solver_settings
from fe_resum.methods.series import SeriesExpander
from fe_resum.models.flow.boundaries import (
    check_open,
    checked_facets,
    checked_open_boundaries,
    traction,
)
from fe_resum.models.flow.boundary_force import BoundaryForce
from fe_resum.models.flow.chorin.system import ChorinExpander, ChorinSystem
from fe_resum.models.flow.momentum import Momentum
from fe_resum.models.flow.system import FlowSystem
from fe_resum.numerics.statistics import Statistics
from fe_resum.observers.step import Step
from fe_resum.steppers.arguments import agreed_options, check_state
from fe_resum.steppers.driver import Driver, StepCallback, Trigger
from fe_resum.summation.choice import choose_summation
from fe_resum.summation.protocol import Summation

_BLOW_UP_ADVICE = (
    "If the velocity has grown without cause, the mesh is too coarse for this Reynolds number, or "
    "fluid enters through an open boundary: refine the mesh, or give the velocity there."
)


class NavierStokes(Driver):
    """Steps `u' + (u . grad) u - div(nu grad u) + grad p = force`, `div u = 0`.

    A boundary whose normal velocity is free is open: `nu du/dn - p n = -pressure n` there, with
    pressure 0 unless one is given. In a closed domain `p` has mean zero. The other options and
    the methods are those of `Stepper`.

    Args:
        u: The velocity, in a vector Lagrange space. It is projected onto the boundary data and
            the constraint before the first step.
        p: Receives the pressure over density whenever `u` is written; Lagrange of lower degree.
        t: Holds the start time, and then the time of `u`.
        nu: Kinematic viscosity: a number or scalar UFL.
        bcs: Conditions on the velocity or its components.
        force: Acceleration, as numbers or UFL in space, time and `u`.
        open_boundaries: Pairs of boundary facets and their pressure, a number or UFL.
        projection: "chorin" splits each term into definite solves, and follows the exact
            projection closely; "darcy" factorises the saddle system and is exact.
        feedback: The rate at which "chorin" removes its divergence. By default about the fastest
            rate of the flow; 0 gives the published scheme, which drifts.
    """

    _system: FlowSystem

    def __init__(
        self,
        u: fem.Function,
        p: fem.Function,
        t: fem.Constant,
        *,
        nu: Any,
        bcs: Sequence[Any] | None = None,
        force: Any = None,
        open_boundaries: Sequence[tuple[np.ndarray, Any]] | None = None,
        projection: str = "chorin",
        feedback: float | None = None,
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
        check_state(u, t)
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
        chosen = choose_summation(summation)
        _check_spaces(u, p)
        _check_projection(projection, feedback)
        mesh = u.function_space.mesh
        boundaries = checked_open_boundaries(open_boundaries, mesh)
        self._momentum = Momentum(u, nu, force)
        form = self._momentum.form()
        if projection == "darcy":
            form += traction(boundaries, ufl.TestFunction(u.function_space), mesh)
        check_form(form, u)
        settings = solver_settings(u, petsc_options, petsc_options_prefix, stats)
        compiling = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        kind = FlowSystem if projection == "darcy" else ChorinSystem
        system = kind(form, u, p, t, bcs, options, settings, compiling)
        check_open(boundaries, system.permeable, mesh.comm)
        if isinstance(system, ChorinSystem):
            system.split(self._momentum, t, boundaries, feedback)
        self._p, self._compiling = p, compiling
        self._rate_divergence = fem.Function(p.function_space)
        self._forces: dict[tuple[int, ...], BoundaryForce] = {}
        self._acceleration: np.ndarray | None = None
        expander = ChorinExpander if projection == "chorin" else SeriesExpander
        super().__init__(system, t, expander(system, chosen, options, stats), options, stats)
        stats.setup_time = perf_counter() - started

    def force_on(self, facets: np.ndarray) -> np.ndarray:
        """The fluid's force over density on boundary facets at time `t`, on every rank."""
        key = tuple(self._comm.allgather(hash(np.asarray(facets).tobytes())))
        if key not in self._forces:
            owned = checked_facets(facets, self._u.function_space.mesh, "force_on")
            self._forces[key] = BoundaryForce(self._momentum, self._p, owned, self._compiling)
        if self._acceleration is None or self._watch.changes():
            self.solve(float(self._t.value))
        assert self._acceleration is not None
        return self._forces[key](self._acceleration)

    def _run(
        self,
        end: float,
        events: Sequence[Trigger],
        on_step: StepCallback | None,
        times: deque[float],
    ) -> Iterator[Step | float]:
        try:
            yield from super()._run(end, events, on_step, times)
        except StepFailure as failure:
            if self.stats.steps and _BLOW_UP_ADVICE not in str(failure):
                failure.args = (f"{failure} {_BLOW_UP_ADVICE}",)
            raise

    def _restart(self) -> None:
        self._acceleration = None
        super()._restart()

    def _show(self, time: float, state: np.ndarray) -> None:
        if not self._system.has_rate_of(state):
            self._loop.inspect(time, state)
        write(self._system.inverse.pressure, self._p)
        self._acceleration = self._system.acceleration
        self._system.remember()
        super()._show(time, state)

    def _checkpointed(self) -> dict[str, fem.Function]:
        write(self._system.rate_divergence, self._rate_divergence)
        return {"u": self._u, "p": self._p, "rate_divergence": self._rate_divergence}

    def _checkpointed_scalars(self) -> dict[str, float]:
        scalars = super()._checkpointed_scalars()
        if isinstance(self._system, ChorinSystem):
            split = self._system.inverse
            unprojected = split.unprojected or self._watch.changes().affect([self._u])
            scalars |= {"projected": float(not unprojected), "feedback": split.feedback}
        return scalars

    def _loaded(self, scalars: dict[str, float]) -> None:
        if isinstance(self._system, ChorinSystem):
            self._take_up_changes()
            owned = owned_size(self._p.function_space)
            self._system.rate_divergence = self._rate_divergence.x.array[:owned].copy()
            self._system.inverse.unprojected = not scalars.get("projected")
            if self._system.rule is not None:
                self._system.inverse.feedback = scalars.get("feedback", 0.0)


def _check_spaces(u: fem.Function, p: Any) -> None:
    mesh = u.function_space.mesh
    if isinstance(p, fem.Function) and p.function_space.mesh is mesh:
        elements = u.ufl_element(), p.ufl_element()
        if (
            u.ufl_shape == (mesh.topology.dim,) == (mesh.geometry.dim,) != (1,)
            and p.ufl_shape == ()
            and not p.function_space.component()
            and all(not e.is_mixed and e.sobolev_space == ufl.H1 for e in elements)
            and elements[0].embedded_superdegree > elements[1].embedded_superdegree
        ):
            return
    raise OptionError(
        "NavierStokes needs Taylor-Hood elements on one 2D or 3D mesh: u a Function in "
        '("Lagrange", k, (dimension,)) with k >= 2, and p a Function in ("Lagrange", k - 1). '
        "For other elements, write the mixed form for Stepper."
    )


def _check_projection(projection: str, feedback: float | None) -> None:
    if projection not in ("chorin", "darcy"):
        raise OptionError(f'projection must be "chorin" or "darcy", not {projection!r}.')
    if feedback is not None and not (
        projection == "chorin" and isinstance(feedback, Real) and 0 <= float(feedback) < math.inf
    ):
        raise OptionError('feedback must be a number, zero or more, and needs projection="chorin".')
