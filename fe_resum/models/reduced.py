"""`ReducedModel`: a form projected on the leading modes of some snapshots."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from numbers import Integral

import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import ArrayLike

from fe_resum.assembly.dirichlet import DirichletCondition
from fe_resum.assembly.dofs.conditions import Condition, Conditions, fixed_positions
from fe_resum.assembly.dofs.periodic import PeriodicCondition
from fe_resum.assembly.form_matrix import FormMatrix
from fe_resum.assembly.state_layout import write
from fe_resum.errors import OptionError
from fe_resum.forms.bases import owned_size
from fe_resum.forms.expressions import as_form, contains
from fe_resum.forms.fields import Fields
from fe_resum.forms.integrals import prepared_integrals
from fe_resum.forms.refusals import refusal
from fe_resum.forms.unknowns import Unknowns
from fe_resum.numerics.rounding import SOLVE
from fe_resum.parallel import greatest, on_any_rank, raised_together
from fe_resum.steppers.arguments import check_single, check_state

_LEAST_ENERGY = SOLVE  # of the greatest; the eigenvalues are no more exact than this
_MEAN_NOISE = SOLVE**2  # of the mean's energy; what subtracting it leaves in equal snapshots
_QUADRATIC = 1e-8  # misfit for each mode; the coefficients are differences of rounded residuals
_SINGULAR = 1e-10  # the mass matrix comes from such differences too
_STEADY_BOUNDARY = 1e-9  # of the greatest value; sums meet boundary data only to their rounding
_LEAST_SEEN = 1e-16  # of the other terms; a mass term below this is lost in their rounding


class ReducedModel:
    """Reduces a form to a small system of ODEs, by Galerkin projection on POD modes.

    The modes come from a proper orthogonal decomposition (POD) of some snapshots, in the L2 inner
    product. The field is `mean + sum(a[i] * modes[i])`, and the amplitudes `a` follow
    `a' = constant + linear @ a + (quadratic @ a) @ a`. The model has no error estimate, and is
    reliable only near the states from which it was built.

    Under MPI, all ranks must make the model and call `project` and `reconstruct` together. The
    modes are distributed, and every rank holds the same small system.

    Args:
        F: The residual form, as for `Stepper`. It must be of first order in time, at most
            quadratic in `u`, and free of `t`. Its Constants and Functions are read only once. For
            incompressible flow, leave out the pressure and give snapshots without divergence.
        u: The unknown of the form, which must be one Function.
        t: The time Constant.
        bcs: The boundary conditions of the run. The Dirichlet values must not change in time.
        snapshots: Two or more copies of `u` from a run, as `u.copy()` gives them.
        modes: How many modes to keep, from 1 up to the number of independent ways in which the
            snapshots vary. The form is assembled about `modes**2 / 2` times.

    Attributes:
        mean (fem.Function): The mean of the snapshots.
        modes (list[fem.Function]): The modes, orthonormal in L2, with the most energetic first.
        energies (np.ndarray): The mean square of the snapshots along every mode, also along those
            that are not kept. Use it to choose the number of modes.
        constant (np.ndarray): The constant term of the system, with shape `(m,)` for `m` modes.
        linear (np.ndarray): The matrix of the linear term, with shape `(m, m)`.
        quadratic (np.ndarray): The tensor of the quadratic term, with shape `(m, m, m)`.

    Raises:
        UnsupportedFormError: The form is not of the kind described above.
        OptionError: The snapshots are too few for the modes, are in another space, or differ on
            the Dirichlet boundary.

    Examples:
        One mode describes the decay `u' = -u` exactly.

        >>> import fe_resum as fr
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> from scipy.integrate import solve_ivp
        >>> domain = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
        >>> V = fem.functionspace(domain, ("Lagrange", 1))
        >>> u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
        >>> u.x.array[:] = 1.0
        >>> F = (fr.Dt(u) + u) * v * ufl.dx
        >>> snapshots = [u.copy() for _ in fr.Stepper(F, u, t).sample([0.0, 0.5, 1.0])]
        >>> model = fr.ReducedModel(F, u, t, snapshots=snapshots, modes=1)
        >>> solution = solve_ivp(model.rate, (0, 2), model.project(snapshots[0]), fr.SeriesSolver)
        >>> print(f"{model.reconstruct(solution.y[:, -1]).x.array[0]:.4f}")  # exp(-2)
        0.1353
    """

    _modes: np.ndarray
    _weighted_modes: np.ndarray

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        t: fem.Constant,
        bcs: Conditions = None,
        *,
        snapshots: Iterable[fem.Function],
        modes: int,
    ) -> None:
        check_single(u, "ReducedModel")
        check_state(u, t)
        fields = Fields(u)
        form = fields.residual(F)
        space = u.function_space
        self._u, self._comm, self._size = u, space.mesh.comm, owned_size(space)
        with raised_together(self._comm):
            rows = np.array([self._values(snapshot) for snapshot in snapshots])
            if len(rows) < 2 or not np.isfinite(rows).all():
                raise OptionError("snapshots must be two or more Functions with finite values.")
        self._check_boundary(rows, bcs or [])
        self._mean = rows.mean(axis=0)
        rows -= self._mean
        self._decompose(rows, modes)
        self.mean = self._function(self._mean)
        self.modes = [self._function(mode) for mode in self._modes]
        self._project_form(form, Unknowns(fields, t))

    def rate(self, time: float, amplitudes: np.ndarray) -> np.ndarray:
        """Computes the right-hand side of the system, for any method of `solve_ivp`.

        Args:
            time: The time, which has no effect.
            amplitudes: One number for each mode.

        Returns:
            The time derivatives of the amplitudes.
        """
        return self.constant + (self.linear + self.quadratic @ amplitudes) @ amplitudes

    def project(self, function: fem.Function) -> np.ndarray:
        """Finds the field of the model that is nearest in L2 to a Function.

        Args:
            function: A Function in the space of `u`.

        Returns:
            The amplitudes of that field.

        Raises:
            OptionError: The Function is in another space.
        """
        return self._summed(self._weighted_modes @ (self._values(function) - self._mean))

    def reconstruct(self, amplitudes: ArrayLike, out: fem.Function | None = None) -> fem.Function:
        """Writes the field with the given amplitudes into a Function.

        Args:
            amplitudes: One number for each mode.
            out: A Function in the space of `u`. The default is `u` itself.

        Returns:
            The Function that was written.

        Raises:
            OptionError: The number of amplitudes is wrong, or `out` is in another space.
        """
        out = self._u if out is None else out
        self._values(out)
        if np.shape(amplitudes) != (len(self._modes),):
            raise OptionError(f"amplitudes must be {len(self._modes)} numbers, one for each mode.")
        write(self._mean + np.asarray(amplitudes) @ self._modes, out)
        return out

    def _decompose(self, rows: np.ndarray, count: int) -> None:
        """The method of snapshots: ranks share only the snapshots' inner products."""
        space = self._u.function_space
        form = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx
        mass = FormMatrix(form, {}).matrix()
        products = self._summed(np.array([rows @ (mass @ row) for row in rows]))
        values, vectors = self._comm.bcast(np.linalg.eigh(products / len(rows)))
        self.energies = values[::-1].clip(0)
        noise = _MEAN_NOISE * self._summed(self._mean @ (mass @ self._mean))
        rank = np.count_nonzero(self.energies > _LEAST_ENERGY * self.energies[0] + noise)
        if not (isinstance(count, Integral) and 0 < count <= rank):
            raise OptionError(
                f"modes={count!r}, but the snapshots vary in {rank} independent ways. Ask for 1 to "
                "that many modes, or give more snapshots; each must be a copy, as from u.copy()."
            )
        modes = (vectors[:, ::-1][:, :count] / np.sqrt(self.energies[:count])).T @ rows
        # Rounding spoils the orthogonality of the weak modes; a second pass restores it.
        weighted = np.array([(mass @ mode).copy() for mode in modes])
        mend = np.linalg.inv(np.linalg.cholesky(self._summed(modes @ weighted.T)))
        self._modes, self._weighted_modes = mend @ modes, mend @ weighted

    def _project_form(self, form: ufl.Form, unknowns: Unknowns) -> None:
        """Reads the coefficients off the residual at a few states, and checks them at another."""
        integrals = prepared_integrals(form, unknowns)
        for integral in integrals:
            if unknowns.data.has_tables or contains(
                integral.integrand(), unknowns.time, *unknowns.stand_ins[2:]
            ):
                cause = "A reduced model takes no term in t, and no second time derivative"
                raise refusal(cause, integral, "Use Stepper for this form.")
        compiled, count = fem.form(as_form(integrals)), len(self._modes)
        scale = np.sqrt(self.energies.sum())

        def residual(amplitudes: np.ndarray, rates: np.ndarray | None = None) -> np.ndarray:
            write(self._mean + scale * amplitudes @ self._modes, *unknowns.level(0))
            rates = np.zeros(count) if rates is None else rates
            write(scale * rates @ self._modes, *unknowns.level(1))
            vector = fem.assemble_vector(compiled)
            vector.scatter_reverse(la.InsertMode.add)
            return self._summed(self._modes @ vector.array[: self._size])

        units, zero = np.eye(count), np.zeros(count)
        constant = residual(zero)
        ahead, behind = (np.array([residual(sign * e) for e in units]).T for sign in (1, -1))
        linear, quadratic = (ahead - behind) / 2, np.zeros((count,) * 3)
        quadratic[:, range(count), range(count)] = (ahead + behind) / 2 - constant[:, np.newaxis]
        for i, j in combinations(range(count), 2):
            mixed = residual(units[i] + units[j]) - ahead[:, i] - ahead[:, j] + constant
            quadratic[:, i, j] = quadratic[:, j, i] = mixed / 2
        size = max(np.abs(ahead).max(), np.abs(behind).max()) or 1.0
        # The rates must be large enough to show beside the other terms, whatever the units.
        seen = np.abs(residual(zero, units[0]) - constant).max()
        speed = size / max(seen, _LEAST_SEEN * size)
        mass = np.array([(residual(zero, speed * e) - constant) / speed for e in units]).T

        trial, rates = np.random.default_rng(0).uniform(-1, 1, (2, count))
        expected = constant + (linear + quadratic @ trial) @ trial + speed * mass @ rates
        misfit = np.abs(residual(trial, speed * rates) - expected).max()
        if not misfit <= _QUADRATIC * count * size:
            cause = "The form is not a constant mass times Dt(u) plus a quadratic in u"
            raise refusal(cause, form, "Use Stepper for this form.")
        if np.linalg.matrix_rank(mass, rtol=_SINGULAR) < count:
            raise refusal("The modes' mass matrix is singular", form, "Give u a Dt term.")
        inverse = -np.linalg.inv(mass)
        self.constant, self.linear = scale * inverse @ constant, inverse @ linear
        self.quadratic = np.tensordot(inverse, quadratic, 1) / scale

    def _check_boundary(self, rows: np.ndarray, conditions: Sequence[Condition]) -> None:
        size = greatest(self._comm, np.abs(rows))
        for condition in conditions:
            if isinstance(condition, PeriodicCondition):
                continue  # The modes of periodic snapshots are periodic.
            if not isinstance(condition, DirichletCondition | fem.DirichletBC):
                raise OptionError("bcs must be a list of Dirichlet conditions.")
            fixed = fixed_positions(condition)
            spread = np.ptp(rows[:, fixed[fixed < self._size]], axis=0)
            if on_any_rank(self._comm, (spread > _STEADY_BOUNDARY * size).any()):
                raise OptionError(
                    "The snapshots differ on the Dirichlet boundary, where modes must vanish. Use "
                    "steady boundary data, and take the first snapshot through stepper.sample."
                )

    def _values(self, function: fem.Function) -> np.ndarray:
        if getattr(function, "function_space", None) != self._u.function_space:
            raise OptionError(f"Expected a Function in the space of u, not {type(function)}.")
        return function.x.array[: self._size].copy()

    def _function(self, values: np.ndarray) -> fem.Function:
        function = fem.Function(self._u.function_space)
        write(values, function)
        return function

    def _summed(self, local: np.ndarray) -> np.ndarray:
        """The sum over the ranks, with the same bits on each."""
        return self._comm.bcast(self._comm.reduce(local))
