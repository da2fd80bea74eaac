"""Terzaghi's consolidation: a sudden load squeezes the water out of a column of clay.

python demos/consolidation.py

Water and grains are incompressible, so the pressure has no time derivative and there is no series.
The stepper finds the undrained start, where the water carries the whole load, by itself.
"""

import common
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner, sym

import fe_resum as fr

parser = common.Parser(__doc__, end=5e7)
parser.add_argument("--cells", type=common.count, default=40, help="cells over the height")
options = parser.parse_args()

height, load = 10.0, 1e5  # m, Pa
shear, lame, mobility = 2e6, 6e6, 1e-13  # Pa, Pa, m^2 / (Pa s)
domain = mesh.create_rectangle(common.COMM, [(0, 0), (2, height)], [4, options.cells])
V, Q = fem.functionspace(domain, ("Lagrange", 2, (2,))), fem.functionspace(domain, ("Lagrange", 1))
u, p = fem.Function(V, name="displacement"), fem.Function(Q, name="pressure")
v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q))
t = fem.Constant(domain, 0.0)

top = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], height))
base = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0))
sides = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(np.abs(x[0] - 1), 1))
bcs = [
    fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, facets), space)
    for space, facets in ((V.sub(0), sides), (V.sub(1), base), (Q, top))
]
ds = ufl.Measure("ds", subdomain_data=mesh.meshtags(domain, 1, top, 1))

F = (2 * shear * inner(sym(grad(u)), grad(v)) + (lame * div(u) - p) * div(v)) * dx
F += load * v[1] * ds(1) + (fr.Dt(div(u)) * q + mobility * inner(grad(p), grad(q))) * dx
stepper = fr.Stepper(F, [u, p], t, bcs, **common.stepper_options(options))

at_base, surface = fr.Probe(p, (1, 0)), fr.Probe(u, (1, height))
output = common.output(options, stepper, [u, p])
pressures = [at_base() for _ in output.sample(common.times(options), progress=True)]

stiffness, modes = lame + 2 * shear, np.pi * (np.arange(1000) + 0.5)
left = 2 * np.exp(-(modes**2) * mobility * stiffness * options.end / height**2) / modes**2
results = {
    "first pressure at the base": pressures[0],
    "last pressure at the base": pressures[-1],
    "Terzaghi's pressure": load * (left * modes * np.sin(modes)).sum(),
    "settlement": -surface()[1],
    "Terzaghi's settlement": load * height / stiffness * (1 - left.sum()),
}
common.summarise(options, output.folder, stepper.stats, t, results)
common.picture(options, output.folder, {"pressure": p, "displacement": u})
