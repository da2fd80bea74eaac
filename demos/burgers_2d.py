"""Burgers' equation on [0, 0.5]^2 with nu = 0.02 (Tayeh 2022, 3.3.3).

python demos/burgers_2d.py
"""

import common
import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, dot, dx, grad, inner

import fe_resum as fr

PROBES = [(0.1, 0.1), (0.3, 0.1), (0.2, 0.2), (0.4, 0.2), (0.1, 0.3), (0.2, 0.4), (0.4, 0.4)]

parser = common.Parser(__doc__, end=0.625)
parser.add_argument("--cells", type=common.count, default=20, help="squares along each side")
parser.add_argument("--nu", type=common.positive, default=0.02, help="viscosity")
options = parser.parse_args()

domain = mesh.create_rectangle(
    common.COMM, [(0, 0), (0.5, 0.5)], [options.cells] * 2, diagonal=mesh.DiagonalType.crossed
)
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
u, v = fem.Function(V, name="velocity"), TestFunction(V)
u.interpolate(lambda x: (np.sin(np.pi * x[0]) + np.cos(np.pi * x[1]), x[0] + x[1]))
t, nu = fem.Constant(domain, 0.0), fem.Constant(domain, options.nu)

# The edge keeps its initial values.
domain.topology.create_connectivity(1, 2)
edge = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(u.copy(), edge)]

# The nonlinear term is written as it stands, with no linearisation.
F = (inner(fr.Dt(u) + dot(grad(u), u), v) + nu * inner(grad(u), grad(v))) * dx

# On the thesis' mesh the demo shows the series. On a finer one the stepper chooses its method.
chosen = common.stepper_options(options, show_series=options.cells <= 20)
stepper = fr.Stepper(F, u, t, bcs=bcs, **chosen)

output = common.output(options, stepper, [u])
output.solve(common.times(options), progress=True)

results = {f"velocity at {point}": fr.Probe(u, point)() for point in PROBES}
common.summarise(options, output.folder, stepper.stats, t, results)
common.picture(options, output.folder, {"speed": u, "u": u[0], "v": u[1]})
