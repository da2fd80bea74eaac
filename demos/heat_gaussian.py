"""Heat flows from a Gaussian hill on [-2, 2]^2, whose edge is held at zero (Tayeh 2022, 3.2.3).

python demos/heat_gaussian.py
"""

import common
import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, dx, grad, inner

import fe_resum as fr

parser = common.Parser(__doc__, end=1.0)
parser.add_argument("--cells", type=common.count, default=30, help="cells along each side")
options = parser.parse_args()

domain = mesh.create_rectangle(common.COMM, [(-2, -2), (2, 2)], [options.cells] * 2)
V = fem.functionspace(domain, ("Lagrange", 1))
domain.topology.create_connectivity(1, 2)
edge = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))

# u holds the initial state and t the start time. The stepper advances both.
u, v = fem.Function(V, name="temperature"), TestFunction(V)
u.interpolate(lambda x: np.exp(-5 * x[0] ** 2 - 5 * x[1] ** 2))
t = fem.Constant(domain, 0.0)

F = (fr.Dt(u) * v + inner(grad(u), grad(v))) * dx
bcs = [fem.dirichletbc(0.0, edge, V)]
# On the thesis' mesh the demo shows the series. On a finer one the stepper chooses its method.
chosen = common.stepper_options(options, show_series=options.cells <= 30)
stepper = fr.Stepper(F, u, t, bcs=bcs, **chosen)

# An fr.Output runs the stepper, and writes the fields for ParaView on the way.
output = common.output(options, stepper, [u])
output.solve(common.times(options), progress=True)

peak = max(domain.comm.allgather(u.x.array.max(initial=0.0)))
results = {"peak temperature": peak, "heat left": common.integral(u * dx)}
common.summarise(options, output.folder, stepper.stats, t, results)
common.picture(options, output.folder, {"temperature": u})
