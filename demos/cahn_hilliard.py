"""A mixture separates into two phases under the Cahn-Hilliard equation.

python demos/cahn_hilliard.py

The chemical potential has no time derivative and needs no initial value. The equation is of fourth
order in space and so very stiff: the stepper soon changes to its implicit method.
"""

import basix.ufl
import common
import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunctions, diff, dx, grad, inner, split, variable

import fe_resum as fr

parser = common.Parser(__doc__, end=0.05)
parser.add_argument("--cells", type=common.count, default=32, help="cells along each side")
parser.add_argument("--width", type=common.positive, default=0.03, help="of the interface")
options = parser.parse_args()

domain = mesh.create_unit_square(common.COMM, options.cells, options.cells)
P1 = basix.ufl.element("Lagrange", domain.basix_cell(), 1)
W = fem.functionspace(domain, basix.ufl.mixed_element([P1, P1]))
w, (q, v) = fem.Function(W), TestFunctions(W)
t, width = fem.Constant(domain, 0.0), fem.Constant(domain, options.width)

# Random waves, not random nodal values, so that every mesh and rank count starts alike.
waves = np.random.default_rng(0).normal(size=(30, 3)) * [15, 15, 10]
w.sub(0).interpolate(lambda x: 0.1 + 0.02 * np.sin(waves[:, :2] @ x[:2] + waves[:, 2:]).sum(axis=0))

c, mu = split(w)
mixture = variable(c)
well = (mixture**2 - 1) ** 2 / 4
F = (fr.Dt(c) * q + inner(grad(mu), grad(q))) * dx
F += ((mu - diff(well, mixture)) * v - width**2 * inner(grad(c), grad(v))) * dx
stepper = fr.Stepper(F, w, t, **common.stepper_options(options))

masses, energies = [], []
output = common.output(options, stepper, {"concentration": w.sub(0)})
for _ in output.sample(common.times(options), progress=True):
    masses.append(common.integral(c * dx))
    energies.append(common.integral((well + width**2 / 2 * inner(grad(c), grad(c))) * dx))

results = {
    "drift of mass": np.ptp(masses) / masses[0],
    "first and last energy": [energies[0], energies[-1]],
    "greatest change of energy between frames": max(np.diff(energies)),
}
common.summarise(options, output.folder, stepper.stats, t, results)
common.picture(options, output.folder, {"concentration": c, "potential": mu})
