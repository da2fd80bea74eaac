"""The lid-driven cavity, from rest until it is steady.

mpirun -n 2 python demos/cavity.py
python demos/cavity.py --reynolds 12500 --refine 1 --end 20

A mesh needs the boundaries "lid", which slides in x at speed 1, and "walls".
"""

import common
import numpy as np
from dolfinx import fem

import fe_resum as fr

parser = common.Parser(__doc__, end=150.0, rtol=1e-5, frames=30, flow=True, mesh="cavity.geo")
parser.add_argument("--reynolds", type=common.positive, default=1000.0, help="1 / viscosity")
parser.add_argument("--degree", type=int, choices=[2, 3, 4], default=3, help="of the velocity")
parser.add_argument("--projection", choices=["chorin", "darcy"], help="exact if left out")
options = parser.parse_args()

data = fr.read_mesh(options.mesh, common.COMM, refine=options.refine, geometric_dimension=2)
V = fem.functionspace(data.mesh, ("Lagrange", options.degree, (2,)))
Q = fem.functionspace(data.mesh, ("Lagrange", options.degree - 1))
u, p = fem.Function(V, name="velocity"), fem.Function(Q, name="pressure")
t = fem.Constant(data.mesh, 0.0)

# The later condition wins, so the corners are at rest.
lid, walls = (fem.locate_dofs_topological(V, 1, data.facets(name)) for name in ("lid", "walls"))
flow = fr.NavierStokes(
    u,
    p,
    t,
    nu=fem.Constant(data.mesh, 1 / options.reynolds),
    bcs=[fr.dirichletbc([1, 0], lid, V), fr.dirichletbc([0, 0], walls, V)],
    projection=options.projection,
    **common.stepper_options(options),
)

# The window is about the decay time of the slowest mode.
steady = fr.SteadyState(window=1 + options.reynolds / 70, rtol=min(30 * options.rtol, 0.1))
output = common.output(options, flow, [u, p])
output.solve(common.times(options), events=[steady], progress=True)

results = {"steady": bool(steady.times)}
along, middle = np.linspace(0, 1, 1001), np.full(1001, 0.5)
try:
    u_line = fr.Probe(u, np.column_stack([middle, along]))()[:, 0]
    v_line = fr.Probe(u, np.column_stack([along, middle]))()[:, 1]
    results |= {"least u": u_line.min(), "greatest v": v_line.max(), "least v": v_line.min()}
except fr.MeshError:
    results["centre lines"] = "not in this mesh"

psi = fr.stream_function(u)
levels = [-0.11, -0.1, -0.08, -0.06, -0.04, -0.02, -5e-3, -1e-4, 1e-5, 1e-4, 5e-4, 1e-3]
common.summarise(options, output.folder, flow.stats, t, results)
common.picture(options, output.folder, {"speed": u, "stream function": psi}, contours=levels)
