"""A disc of one phase shrinks by its curvature under the Allen-Cahn equation.

python demos/allen_cahn.py

The form is the derivative of an energy. For a thin interface the disc loses area at the rate
2 pi width^2. An event finds the time at which half of it is left.
"""

import common
import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, derivative, dx, grad, inner

import fe_resum as fr

parser = common.Parser(__doc__, end=60.0)
parser.add_argument("--cells", type=common.count, default=32, help="cells along each side")
parser.add_argument("--width", type=common.positive, default=0.025, help="of the interface")
options = parser.parse_args()

domain = mesh.create_unit_square(common.COMM, options.cells, options.cells)
V = fem.functionspace(domain, ("Lagrange", 2))
u, v = fem.Function(V, name="phase"), TestFunction(V)
t, width = fem.Constant(domain, 0.0), fem.Constant(domain, options.width)
radius = 0.35
u.interpolate(
    lambda x: np.tanh((radius - np.hypot(x[0] - 0.5, x[1] - 0.5)) / options.width / 2**0.5)
)

energy = (width**2 / 2 * inner(grad(u), grad(u)) + (u**2 - 1) ** 2 / 4) * dx
F = fr.Dt(u) * v * dx + derivative(energy, u, v)
stepper = fr.Stepper(F, u, t, **common.stepper_options(options))

area = (1 + u) / 2 * dx
first_area = common.integral(area)
half_gone = fr.Event(area, first_area / 2, terminal=False)

output = common.output(options, stepper, [u])
energies = [
    common.integral(energy)
    for _ in output.sample(common.times(options), events=[half_gone], progress=True)
]

results = {
    "half the area is left at": half_gone.times,
    "the same for a sharp interface": first_area / (4 * np.pi * options.width**2),
    "greatest change of energy between frames": max(np.diff(energies)),
}
common.summarise(options, output.folder, stepper.stats, t, results)
common.picture(options, output.folder, {"phase": u}, contours=[0.0])
