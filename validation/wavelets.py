"""Validates the divergence-free wavelets. Give the names of some checks to run only those."""

import sys
from pathlib import Path
from time import process_time

from mpi4py import MPI

import numpy as np
from _exact_flow import ExactFlow
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp

import fe_resum as fr
from fe_resum.wavelets import CurlBasis, navier_stokes

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "demos"))
import wavelet_vortex_merger  # noqa: E402
import wavelet_vortex_tubes  # noqa: E402


def rounding() -> None:
    """Reconstruction and divergence of random coefficients."""
    random = np.random.default_rng(0)
    for cells, dimension in ((256, 2), (48, 3)):
        basis = CurlBasis(cells, dimension=dimension)
        coefficients = random.standard_normal(basis.size)
        splines = basis.reconstruct(coefficients)
        error = np.abs(basis.decompose(splines) - coefficients).max()
        points, unit = random.random((10_000, dimension)), np.eye(dimension, dtype=int)
        terms = np.array([u(points, nu=unit[i]) for i, u in enumerate(splines)])
        divergence = np.abs(terms.sum(axis=0)).max() / np.abs(terms).max()
        print(f"{cells}^{dimension}: reconstruction {error:.1e}, divergence {divergence:.1e}")
        assert error < 1e-12 and divergence < 1e-12


def order() -> None:
    """The error on an exact forced flow falls like the cell size to the degree."""
    for dimension, degree, cells in ((2, 2, 32), (2, 3, 32), (2, 4, 32), (2, 5, 32), (3, 3, 12)):
        flow = ExactFlow(dimension, nu=0.002)
        bases = [CurlBasis(n, dimension=dimension, degree=degree) for n in (cells, 2 * cells)]
        coarse, fine = (flow.relative_error(0.5, advanced(b, flow, flow.force)) for b in bases)
        measured = np.log2(coarse / fine)
        print(
            f"{cells} and {2 * cells} cells in {dimension}D, degree {degree}: "
            f"errors {coarse:.2e} and {fine:.2e}, order {measured:.2f}"
        )
        assert measured > degree - 0.1


def finite_elements() -> None:
    """The same flow, left to decay, against `NavierStokes` on P3-P2 triangles."""
    flow = ExactFlow(2, nu=0.01)
    wavelets = advanced(CurlBasis(64, degree=4), flow, None)
    square = mesh.create_unit_square(MPI.COMM_SELF, 24, 24)
    u = fem.Function(fem.functionspace(square, ("Lagrange", 3, (2,))))
    p = fem.Function(fem.functionspace(square, ("Lagrange", 2)))
    square.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(
        u.function_space, 1, mesh.exterior_facet_indices(square.topology)
    )
    walls = fem.dirichletbc(np.zeros(2), dofs, u.function_space)
    expected = wavelets(u.function_space.tabulate_dof_coordinates().T).T.ravel()
    for projection in ("chorin", "darcy"):
        u.interpolate(lambda x: flow.velocity(0, x[:2]))
        start, t = u.x.array.copy(), fem.Constant(square, 0.0)
        fr.NavierStokes(u, p, t, nu=flow.nu, bcs=[walls], projection=projection).solve(0.5)
        gap, change = (
            np.linalg.norm(u.x.array - other) / np.linalg.norm(expected)
            for other in (expected, start)
        )
        print(f"{projection}: {gap:.4%} from the wavelets, while the flow changed by {change:.0%}")
        assert gap < 1e-3


def merger() -> None:
    """Three vortices at 256 x 256: how few coefficients matter."""
    demo = wavelet_vortex_merger
    basis, times = CurlBasis(256), np.array([0.0, 10, 20, 40])
    states, terms = demo.run(basis, times)
    demo.draw(basis, times, states).savefig(ROOT / "docs/images/wavelet-merger.png", dpi=80)
    print(f"{basis.size} coefficients, {terms} terms")
    coarse = CurlBasis(128)
    x = np.random.default_rng(0).random((2, 50_000))
    for time, state, coarse_state in zip(times, states, demo.run(coarse, times)[0], strict=True):
        kept = demo.significant(state)
        loss = np.sqrt(basis.energy(state * ~kept) / basis.energy(state))
        u = basis.velocity(state, x)
        gap = np.linalg.norm(u - coarse.velocity(coarse_state, x)) / np.linalg.norm(u)
        print(
            f"t = {time:g}: {kept.mean():.1%} above {demo.THRESHOLD:g} of the largest, "
            f"L2 error without the rest {loss:.1e}, distance from 128 x 128 {gap:.1e}"
        )
        assert kept.mean() < 0.2 and loss < 1e-3
    assert [demo.strong_vortices(basis, state) for state in states[[0, -1]]] == [2, 1]


def tubes() -> None:
    """Colliding tubes at 48 x 48 x 48: the energy lost is the energy dissipated."""
    demo = wavelet_vortex_tubes
    basis, coarse = CurlBasis(48, dimension=3), CurlBasis(32, dimension=3)
    times, states = demo.run(basis, 12)
    demo.draw(basis, times, states).savefig(ROOT / "docs/images/wavelet-tubes.png", dpi=80)
    energy, dissipation = curves = demo.budget(basis, states)
    imbalance = demo.imbalance(times, energy, dissipation)
    gaps = np.abs(demo.budget(coarse, demo.run(coarse, 12)[1]) / curves - 1).max(axis=1)
    print(
        f"{basis.size} coefficients: {1 - energy[-1] / energy[0]:.1%} of the energy is lost, and "
        f"the budget closes to {imbalance:.1e} of it; at 32^3 the energy differs by {gaps[0]:.1%} "
        f"and the dissipation by {gaps[1]:.1%}"
    )
    assert imbalance < 1e-5


def advanced(basis: CurlBasis, flow: ExactFlow, force):
    """The velocity at t = 0.5, as a function of the points."""
    rate = navier_stokes(basis, nu=flow.nu, force=force)
    start = basis.project(lambda x: flow.velocity(0, x))
    solution = solve_ivp(
        rate, (0, 0.5), start, fr.SeriesSolver, summation="pade", order=12, rtol=0, atol=1e-13
    )
    assert solution.success, solution.message
    return lambda x: basis.velocity(solution.y[:, -1], x)


if __name__ == "__main__":
    checks = {check.__name__: check for check in (rounding, order, finite_elements, merger, tubes)}
    for name in sys.argv[1:] or checks:
        started = process_time()
        checks[name]()
        print(f"{name}: passed in {process_time() - started:.0f} s\n", flush=True)
