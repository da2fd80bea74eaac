"""A form that is linear in the unknown, as the shifted summation needs it."""

import numpy as np

from fe_resum.assembly.changes import Changes
from fe_resum.errors import StepFailure
from fe_resum.forms.refusals import refusal
from fe_resum.forms.separation import inputs_of, multipliers_of
from fe_resum.linalg.matrix import Matrix
from fe_resum.linalg.solver import UnsolvableMatrix
from fe_resum.parallel import on_any_rank
from fe_resum.systems.forcing import Forcing
from fe_resum.systems.form_system import FormSystem
from fe_resum.systems.mass_solver import FormInverse
from fe_resum.systems.pencil import Pencil

_REMEDY = 'Use summation="pade", the default.'


class LinearSystem(FormSystem):
    """Factorises the mass matrix only if algebraic fields or constraints must be made consistent.

    Attributes:
        pencil: The form's matrices; replaced when they change.
        forcing: The sources and boundary data.
        fixed: The state's entries that boundary data set.
        revision: Rises whenever the problem changes, by the user's hand or at a switch.
    """

    revision = 0
    stiffness_remedy = ""

    def start(self, time: float) -> None:
        self._refuse_unsupported()
        self._matrices: dict[int, Matrix] = {}
        self._assemble(Changes.everything())
        super().start(time)
        norm = self._tolerance(self.read_state()).norm
        self._scales = norm.scales
        sources = [group.pointwise for group in self._groups]
        self.forcing = Forcing(self.clock, sources, self.boundary, self._top, norm)
        self.fixed = np.flatnonzero(np.tile(self.boundary.fixed, self._top))
        self._make_pencil()

    def update(self, changes: Changes, time: float) -> None:
        self.revision += 1
        changed = self._assemble(changes)
        try:
            super().update(changes, time)
        except StepFailure:
            self._matrices.clear()
            raise
        if changed:
            self._make_pencil()

    def enter(self, time: float, state: np.ndarray) -> bool:
        switched = super().enter(time, state)
        self.revision += switched
        return switched

    def rate(self, time: float, state: np.ndarray) -> np.ndarray:
        """Makes the state consistent. The shifted summation has no use for the rate itself."""
        if self._is_constrained:
            return super().rate(time, state)
        self.clock.set(time, 1.0, 1)
        self.boundary.expand(1)
        for count, part in enumerate(state.reshape(self._top, -1)):
            part[self.boundary.positions] = self.boundary.term(0, count)
            if count and not self._uniform_order:
                part[self._orders <= count] = 0
        return np.zeros_like(state)

    @property
    def _is_constrained(self) -> bool:
        return self.algebraic is not None or any(self.structure.lags.values())

    def _known_columns(self, lag: int) -> dict[int, np.ndarray]:
        return super()._known_columns(lag) if self._is_constrained else {}

    def _factorise(self) -> None:
        if self._is_constrained:
            return super()._factorise()
        reach = np.zeros(self.size)
        probe = np.random.default_rng(0).uniform(1, 2, self.size)
        for order in self._by_order:
            reach += np.abs(self._matrices[order] @ (probe * (self._orders == order)))
        comm = self.structure.space.mesh.comm
        if on_any_rank(comm, not np.isfinite(reach).all()):
            raise UnsolvableMatrix("has entries that are not finite")
        if on_any_rank(comm, not reach[~self.boundary.fixed].all()):
            raise UnsolvableMatrix("is singular")

    def _assemble(self, changes: Changes) -> bool:
        stale = {
            count: form.matrix()
            for count in range(self._top + 1)
            if (form := self.jacobians(count))
            and (count not in self._matrices or form.is_stale(changes))
        }
        self._matrices |= stale
        return bool(stale)

    def _make_pencil(self) -> None:
        assert isinstance(self.inverse, FormInverse)
        self.pencil = Pencil(
            dict(sorted(self._matrices.items())),
            self._orders,
            self.boundary.fixed,
            self.inverse.free_constants,
            self._scales,
            self._settings,
        )

    def _refuse_unsupported(self) -> None:
        for piece in self.structure.rest:
            factors = list(piece.factors.values())
            if not inputs_of(factors, "unknown"):
                continue
            multipliers = multipliers_of(factors, lambda node: "unknown" in node.kinds)
            if multipliers is not None and any(node.live for node in multipliers):
                cause = "an operator that is constant in time, and this term's depends on t"
            else:
                cause = "a form that is linear in the unknown, and this term is nonlinear"
            raise refusal(f'summation="shifted" needs {cause}', piece.integral, _REMEDY)
        if self.has_switches:
            raise refusal(
                'summation="shifted" needs data that switch at the same time everywhere, and a '
                "branch in this form or its boundary data depends on both the place and t",
                self._form,
                f"Smooth the branch. Or: {_REMEDY}",
            )
        if self._top == 2 and any(self.structure.lags.values()):
            raise refusal(
                'summation="shifted" takes no constraint in a form that is second order in time',
                self._form,
                _REMEDY,
            )
