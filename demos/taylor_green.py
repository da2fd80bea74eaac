"""The Taylor-Green vortices decay in a doubly periodic square, while a uniform wind carries them.

python demos/taylor_green.py
"""

import common
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import cos, dx, inner, sin

import fe_resum as fr

parser = common.Parser(__doc__, end=2.0, flow=True)
parser.add_argument("--cells", type=common.count, default=32, help="cells along each side")
options = parser.parse_args()

side, nu = 2 * np.pi, 0.05
domain = mesh.create_rectangle(common.COMM, [(0, 0), (side, side)], [options.cells] * 2)
V, Q = fem.functionspace(domain, ("Lagrange", 2, (2,))), fem.functionspace(domain, ("Lagrange", 1))
u, p = fem.Function(V, name="velocity"), fem.Function(Q, name="pressure")
t = fem.Constant(domain, 0.0)

wind, decay = ufl.as_vector([1.0, 0.5]), ufl.exp(-2 * nu * t)
x, y = ufl.SpatialCoordinate(domain) - wind * t
vortices = decay * ufl.as_vector([sin(x) * cos(y), -cos(x) * sin(y)])
pressure = decay**2 * (cos(2 * x) + cos(2 * y)) / 4
u.interpolate(fem.Expression(wind + vortices, V.element.interpolation_points))

bcs = [fr.periodic(V, (side, 0)), fr.periodic(V, (0, side))]
flow = fr.NavierStokes(u, p, t, nu=nu, bcs=bcs, **common.stepper_options(options))
output = common.output(options, flow, [u, p])
output.solve(common.times(options), progress=True)


def size(field):
    return common.integral(inner(field, field) * dx(degree=6)) ** 0.5


results = {
    "relative error of the vortices": size(u - wind - vortices) / size(vortices),
    "relative error of the pressure": size(p - pressure) / size(pressure),
    "their energy over the first": size(u - wind) ** 2 / (side**2 / 2),
}
common.summarise(options, output.folder, flow.stats, t, results)
common.picture(options, output.folder, {"vorticity": fr.vorticity(u), "pressure": p})
