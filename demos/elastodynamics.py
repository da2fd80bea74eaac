"""A neo-Hookean beam, clamped at one end, is struck and swings far to each side.

python demos/elastodynamics.py

The equation is second order in time. Nothing damps it, so its energy should stay as it was.
"""

import common
import numpy as np
from dolfinx import fem, mesh
from ufl import Identity, TestFunction, derivative, det, dx, grad, inner, ln

import fe_resum as fr

parser = common.Parser(__doc__, end=15.0, rtol=1e-7)
parser.add_argument("--cells", type=common.count, default=3, help="cells across the beam")
options = parser.parse_args()

domain = mesh.create_rectangle(common.COMM, [(0, 0), (1, 0.2)], [5 * options.cells, options.cells])
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
u, velocity = fem.Function(V, name="displacement"), fem.Function(V, name="velocity")
velocity.interpolate(lambda x: (0 * x[0], 0.12 * x[0] ** 2))
t, v = fem.Constant(domain, 0.0), TestFunction(V)
clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)

density, shear, bulk = 1.0, 1.0, 2.0
deformation = Identity(2) + grad(u)
swelling = ln(det(deformation))
stored = shear * ((inner(deformation, deformation) - 2) / 2 - swelling) + bulk / 2 * swelling**2
dx = dx(degree=4)
F = density * inner(fr.Dt(fr.Dt(u)), v) * dx + derivative(stored * dx, u, v)
stepper = fr.Stepper(F, u, t, bcs=[clamp], velocity=velocity, **common.stepper_options(options))

tip = fr.Probe(u, [(1.0, 0.1)])
energies, deflections = [], []
output = common.output(options, stepper, [u, velocity])
for _ in output.sample(common.times(options), progress=True):
    energies.append(common.integral((stored + density / 2 * inner(velocity, velocity)) * dx))
    deflections.append(float(tip()[0][1]))

results = {
    "drift of energy": np.ptp(energies) / energies[0],
    "lowest and highest tip deflection": [min(deflections), max(deflections)],
}
common.summarise(options, output.folder, stepper.stats, t, results)
common.picture(options, output.folder, {"displacement": u, "speed": velocity})
