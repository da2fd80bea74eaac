"""The lid-driven cavity reduced to a few POD modes (Razafindralandy and Hamdouni 2013, 4).

python demos/reduced_cavity.py --modes 10
"""

import common

# isort: split
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp
from ufl import dx, grad, inner

import fe_resum as fr


class Cavity:
    """The unit cavity at rest, under a lid that slides at unit speed from t = 0 on."""

    def __init__(self, cells: int, reynolds: float, options: dict[str, Any]) -> None:
        domain = mesh.create_unit_square(common.COMM, cells, cells)
        V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
        self.u = u = fem.Function(V, name="velocity")
        p = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
        self.t = fem.Constant(domain, 0.0)
        self.nu = nu = fem.Constant(domain, 1 / reynolds)
        lid = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 1))
        walls = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]) * x[1], 0))
        self.bcs = [fr.dirichletbc((1, 0), lid, V), fr.dirichletbc((0, 0), walls, V)]
        # "darcy" makes the snapshots, and so the modes, free of divergence: the pressure drops out.
        self.flow = fr.NavierStokes(
            u, p, self.t, nu=nu, bcs=self.bcs, projection="darcy", **options
        )
        v = ufl.TestFunction(V)
        self.form = (inner(fr.Dt(u) + grad(u) * u, v) + nu * inner(grad(u), grad(v))) * dx

    def reduced(self, snapshots: list[fem.Function], modes: int) -> Any:
        """The reduced model on some snapshots' leading modes."""
        return fr.ReducedModel(
            self.form, self.u, self.t, self.bcs, snapshots=snapshots, modes=modes
        )


def errors(model: Any, amplitudes: np.ndarray, states: list[fem.Function]) -> np.ndarray:
    """The relative L2 distance of the field with each column's amplitudes from its state."""
    reduced, full = states[0].copy(), states[0].copy()
    forms = [fem.form(inner(field, field) * dx) for field in (reduced - full, full)]
    squares = []
    for column, state in zip(amplitudes.T, states, strict=True):
        model.reconstruct(column, reduced)
        full.x.array[:] = state.x.array
        squares.append([common.COMM.allreduce(fem.assemble_scalar(form)) for form in forms])
    return np.sqrt(np.divide(*np.transpose(squares)))


def main() -> None:
    """Runs the full flow, builds the model on every other frame, and measures it on the rest."""
    parser = common.Parser(__doc__, end=20.0, frames=200)
    parser.add_argument("--cells", type=common.count, default=24, help="cells along each side")
    parser.add_argument("--reynolds", type=common.positive, default=400.0, help="Reynolds number")
    parser.add_argument("--modes", type=common.count, default=10, help="modes to keep")
    options = parser.parse_args()

    cavity = Cavity(options.cells, options.reynolds, common.stepper_options(options))
    output = common.output(options, cavity.flow, [cavity.u])
    # The first instant, with its sheet of vorticity under the lid, would take a mode of its own.
    taken = {
        time: cavity.u.copy()
        for time in output.sample(common.times(options), progress=True)
        if time > 0
    }
    times, states = list(taken)[1:], list(taken.values())[1:]
    snapshots, unseen = states[::2], states[1::2]

    model = cavity.reduced(snapshots, options.modes)
    start = model.project(snapshots[0])
    solution = solve_ivp(
        model.rate, (times[0], times[-1]), start, fr.SeriesSolver, dense_output=True, rtol=1e-8
    )
    distances = errors(model, solution.sol(times[1::2]), unseen)
    results = {
        "energy left out": model.energies[options.modes :].sum() / model.energies.sum(),
        "reduced steps": solution.sol.interpolants[0].stats.steps,
        "mean error": distances.mean(),
        "final error": distances[-1],
    }
    last = model.reconstruct(solution.y[:, -1], cavity.u.copy())
    common.summarise(options, output.folder, cavity.flow.stats, cavity.t, results)
    common.picture(
        options, output.folder, {"full": cavity.u, "reduced": last, "first mode": model.modes[0]}
    )


if __name__ == "__main__":
    main()
