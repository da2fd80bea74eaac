"""Flow past a cylinder in a channel, the benchmark DFG 2D-3 (John 2004).

mpirun -n 2 python demos/cylinder.py

The inflow rises and falls over 8 time units. A mesh needs the boundaries "inlet" (x = 0, from
y = 0 to 0.41), "walls" and "cylinder"; the rest is open. The folder gets forces.csv. After
--restart, that file and the greatest drag and lift start at the checkpoint.
"""

import common
import numpy as np
import ufl
from dolfinx import fem

import fe_resum as fr

parser = common.Parser(__doc__, end=8.0, rtol=1e-5, frames=80, flow=True, mesh="cylinder.msh")
parser.add_argument("--degree", type=int, choices=[2, 3, 4], default=3, help="of the velocity")
parser.add_argument("--projection", choices=["chorin", "darcy"], help="exact if left out")
options = parser.parse_args()

data = fr.read_mesh(options.mesh, common.COMM, refine=options.refine, geometric_dimension=2)
V = fem.functionspace(data.mesh, ("Lagrange", options.degree, (2,)))
Q = fem.functionspace(data.mesh, ("Lagrange", options.degree - 1))
u, p = fem.Function(V, name="velocity"), fem.Function(Q, name="pressure")
t, y = fem.Constant(data.mesh, 0.0), ufl.SpatialCoordinate(data.mesh)[1]

inlet = fem.locate_dofs_topological(V, 1, data.facets("inlet"))
solid = fem.locate_dofs_topological(V, 1, data.facets("walls", "cylinder"))
inflow = 6 * ufl.sin(np.pi * t / 8) * y * (0.41 - y) / 0.41**2
flow = fr.NavierStokes(
    u,
    p,
    t,
    nu=1e-3,
    bcs=[fr.dirichletbc([inflow, 0], inlet, V), fr.dirichletbc([0, 0], solid, V)],
    projection=options.projection,
    **common.stepper_options(options),
)

cylinder, history = data.facets("cylinder"), {}


def drag_and_lift() -> np.ndarray:
    """The force over half the diameter, as the greatest mean inflow is 1."""
    history[float(t.value)] = coefficients = flow.force_on(cylinder) / 0.05
    return coefficients


greatest = fr.Maximum(drag_and_lift)
front_and_back = fr.Probe(p, [(0.15, 0.2), (0.25, 0.2)])

output = common.output(options, flow, [u, p])
output.solve(common.times(options), on_step=greatest, progress=True)

results = {"pressure difference": front_and_back() @ [1, -1]}
if history:
    for name, value, time in zip(("drag", "lift"), greatest.value, greatest.time, strict=True):
        results |= {f"greatest {name}": value, f"time of greatest {name}": time}
    rows = ["{:.9g},{:.9g},{:.9g}\n".format(time, *history[time]) for time in sorted(history)]
    common.write(output.folder / "forces.csv", "".join(["t,drag,lift\n", *rows]))
common.summarise(options, output.folder, flow.stats, t, results)
common.picture(options, output.folder, {"speed": u, "vorticity": fr.vorticity(u)})
