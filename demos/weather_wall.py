"""A brick wall goes through a summer day, with the weather given as tables.

python demos/weather_wall.py

The readings are made up. The air temperature is joined by straight lines. The sunshine is a mean
over two hours, so it is held until the next reading.
"""

import common
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import fe_resum as fr

DAY = 86_400.0
parser = common.Parser(__doc__, end=DAY, frames=24)
parser.add_argument("--cells", type=common.count, default=24, help="cells through the wall")
options = parser.parse_args()

thickness, capacity, conductivity = 0.24, 1.6e6, 0.8  # m, J / (m^3 K), W / (m K)
domain = mesh.create_rectangle(common.COMM, [(0, 0), (thickness, 0.1)], [options.cells, 2])
V = fem.functionspace(domain, ("Lagrange", 2))
T, v, t = fem.Function(V, name="temperature"), ufl.TestFunction(V), fem.Constant(domain, 0.0)
T.x.array[:] = room = 20.0  # degrees Celsius

times = 7200.0 * np.arange(12)
air = fr.table(t, times, [17, 15, 14, 16, 20, 24, 28, 30, 29, 26, 22, 19], period=DAY)
sun = fr.table(t, times, [0, 0, 20, 110, 330, 520, 540, 380, 150, 30, 0, 0], "previous", DAY)

faces = mesh.locate_entities_boundary(domain, 1, lambda x: np.abs(2 * x[0] / thickness - 1) > 0.999)
is_inside = mesh.compute_midpoints(domain, 1, faces)[:, 0] > thickness / 2
ds = ufl.Measure("ds", subdomain_data=mesh.meshtags(domain, 1, faces, is_inside.astype(np.int32)))

F = (capacity * fr.Dt(T) * v + conductivity * inner(grad(T), grad(v))) * dx
F += (25 * (T - air) - 0.7 * sun) * v * ds(0) + 7.7 * (T - room) * v * ds(1)
stepper = fr.Stepper(F, T, t, **common.stepper_options(options))

surfaces = fr.Probe(T, [(0, 0.05), (thickness, 0.05)])
hottest = fr.Maximum(surfaces)
output = common.output(options, stepper, [T])
output.solve(common.times(options), on_step=hottest, progress=True)

results = {
    "highest temperature outside and inside": hottest.value,
    "at the hours": hottest.time / 3600,
    "last temperature outside and inside": surfaces(),
}
common.summarise(options, output.folder, stepper.stats, t, results)
common.picture(options, output.folder, {"temperature": T})
