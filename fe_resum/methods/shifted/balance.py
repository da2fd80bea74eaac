"""Weights that make the fields count alike in one inner product, whatever their units."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse.csgraph import connected_components

from fe_resum.methods.shifted.forcing import Load
from fe_resum.methods.shifted.problem import LinearProblem
from fe_resum.methods.shifted.resolvent import STEP_IN_SHIFTS, ShiftedInverse

# To keep the form's own energy, a field may count this many times less than its size asks for.
# That costs as many digits. A vibration gives more, since it is lost without its symmetry.
_MOST_NEGLECT, _MOST_NEGLECT_IN_VIBRATION = 1e3, 1e6
# Smaller sizes would overflow the weights.
_LEAST_SIZE = 1e-100


class Balance:
    """Each of the pencil's fields has one size and one weight. All methods are collective.

    A field of second order has the size of its velocity.
    """

    def __init__(self, inverse: ShiftedInverse) -> None:
        self.inverse, self._pencil = inverse, inverse.pencil
        self._responses: WeakKeyDictionary[Load, np.ndarray] = WeakKeyDictionary()

    def sizes(self, problem: LinearProblem) -> np.ndarray:
        """About how large the state, the loads and the other fields will make each field."""
        if len(self._pencil.fields) == 1:
            return np.ones(1)
        sizes = self._measured(problem.state)
        for load, coefficients in problem.loads.items():
            if load not in self._responses:
                self._responses[load] = self._measured(self.inverse.response(load))
            sizes = np.maximum(sizes, np.abs(coefficients).max() * self._responses[load])
        sizes = np.maximum(sizes, (self._transfer * sizes).max(axis=1))
        if not np.isfinite(sizes).all():
            raise FloatingPointError
        return np.maximum(sizes, _LEAST_SIZE)

    def weights(self, sizes: np.ndarray) -> np.ndarray:
        """The factor of each dof's equation; zero where the dof is fixed or has no `Dt`."""
        pencil = self._pencil
        squares = pencil.norm.scales[: len(pencil.fixed)] ** 2
        weights = np.zeros(len(squares))
        if not pencil.by_energy:
            for field, size in zip(pencil.fields, sizes, strict=True):
                weights[field.dofs] = squares[field.dofs] / size**2
            return weights
        local = [(np.abs(pencil.masses) @ f.dofs, squares @ f.dofs) for f in pencil.fields]
        masses, volumes = pencil.total(np.array(local)).T
        densities = np.divide(masses, volumes, out=np.ones(len(sizes)), where=volumes > 0)
        wanted = -np.log(densities) - 2 * np.log(sizes)
        symmetric, groups = self._symmetriser
        levels = np.array([(wanted - symmetric)[groups == group].min() for group in groups])
        neglect = _MOST_NEGLECT_IN_VIBRATION if pencil.vibrates else _MOST_NEGLECT
        # One factor for a whole group leaves its ratios exact.
        factors = np.exp(levels) * np.exp(symmetric)
        factors = np.maximum(factors, np.exp(wanted) / neglect**2)
        for field, factor in zip(pencil.fields, factors, strict=True):
            weights[field.dofs] = factor * np.sign(pencil.masses[field.dofs])
        return weights

    def _measured(self, state: np.ndarray) -> np.ndarray:
        norms, span = self._pencil.norm(state), STEP_IN_SHIFTS * self.inverse.shift
        return np.array(
            [
                max(norms[f.index] / span, norms[f.index + 1]) if f.order == 2 else norms[f.index]
                for f in self._pencil.fields
            ]
        )

    @cached_property
    def _transfer(self) -> np.ndarray:
        """Column j holds the sizes that field j, of size 1, gives to the others in one shift."""
        pencil, columns = self._pencil, []
        for index, field in enumerate(pencil.fields):
            state = np.zeros((pencil.top, len(pencil.fixed)))
            state[field.order - 1] = pencil.probe() * field.dofs
            size = self._measured(state.ravel())[index]
            columns.append(self._measured(self.inverse(state.ravel())) / (size or 1.0))
        return np.transpose(columns) * (1 - np.eye(len(columns)))

    @cached_property
    def _symmetriser(self) -> tuple[np.ndarray, np.ndarray]:
        """Logarithms of the factors that make mutual couplings equal, and each field's group."""
        pencil, count = self._pencil, len(self._pencil.fields)
        if count == 1:
            return np.zeros(1), np.zeros(1)
        shift, orders = self.inverse.shift, np.maximum(pencil.orders, 1)
        squares = np.zeros((2, count, count))
        for j, source in enumerate(pencil.fields):
            probe = (pencil.probe() - 0.5) * source.dofs
            forth, back = np.zeros((2, len(probe)))
            for k in pencil.matrices:
                forth += np.abs(pencil.product(k, probe)) * shift ** (source.order - k)
                back += np.abs(pencil.product(k, probe, transposed=True)) * shift ** (orders - k)
            for i, field in enumerate(pencil.fields):
                squares[:, i, j] = forth**2 @ field.dofs, back**2 @ field.dofs
        forths, backs = pencil.total(squares)
        mutual = (forths > 0) & (backs > 0) & ~np.eye(count, dtype=bool)
        rows, columns = np.nonzero(mutual)
        differences = np.eye(count)[rows] - np.eye(count)[columns]
        ratios = (np.log(backs[mutual]) - np.log(forths[mutual])) / 2
        return np.linalg.lstsq(differences, ratios)[0], connected_components(mutual)[1]
