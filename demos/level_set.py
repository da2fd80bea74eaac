"""A circle carried by a given flow, as the zero contour of a level set (Tayeh 2022, 4.3).

python demos/level_set.py --case vortex --reinitialize
"""

import common

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import cos, pi, sin

import fe_resum as fr

END_TIMES = {"reversed": 2.0, "vortex": 3.0, "deformation": 1.0, "compression": 1.0}


def curl(stream: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """The velocity of a stream function."""
    return ufl.as_vector([-stream.dx(1), stream.dx(0)])


def problem(case: str, cells: int, end: float) -> tuple[fem.Function, fem.Constant, dict]:
    """The level-set function, the time, and the flow as options of `LevelSet`."""
    # For the deformation field the square is moved up, so that its sides are streamlines.
    bottom = 0.125 if case == "deformation" else 0.0
    corners = [(0, bottom), (1, bottom + 1)]
    domain = mesh.create_rectangle(common.COMM, corners, [cells] * 2, mesh.CellType.quadrilateral)
    phi = fem.Function(fem.functionspace(domain, ("Lagrange", 2)), name="phi")
    t, (x, y) = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    if case == "compression":  # towards the centre for half of the time, then back out
        phi.interpolate(lambda p: np.hypot(p[0] - 0.5, p[1] - 0.5) - 0.4)
        sense = ufl.conditional(ufl.lt(t, end / 2), 1, -1)
        outside = ufl.sqrt((x - 0.5) ** 2 + (y - 0.5) ** 2) - 0.4 * ufl.exp(-t)
        return phi, t, {"velocity": sense * ufl.as_vector([0.5 - x, 0.5 - y]), "inflow": outside}
    phi.interpolate(lambda p: np.hypot(p[0] - 0.5, p[1] - 0.75) - 0.15)
    if case == "deformation":
        return phi, t, {"velocity": curl(sin(4 * pi * x) * cos(4 * pi * y) / (4 * pi))}
    vortex = curl((sin(pi * x) * sin(pi * y)) ** 2 / pi)
    return phi, t, {"velocity": cos(pi * t / end) * vortex if case == "reversed" else vortex}


def main() -> None:
    """Runs the case named on the command line."""
    parser = common.Parser(__doc__, end=2.0, rtol=1e-5)
    parser.add_argument("--case", choices=END_TIMES, default="reversed", help="the flow")
    parser.add_argument("--cells", type=common.count, default=64, help="cells along each side")
    parser.add_argument("--reinitialize", action="store_true", help="keep a signed distance")
    parser.set_defaults(end=None)
    options = parser.parse_args()
    options.end = options.end or END_TIMES[options.case]

    phi, t, flow = problem(options.case, options.cells, options.end)
    level_set = fr.LevelSet(
        phi, t, **flow, reinitialize=options.reinitialize, **common.stepper_options(options)
    )
    area = level_set.inside_measure()
    output = common.output(options, level_set, [phi])
    output.solve(common.times(options), progress=True)
    results = {
        "change of area": level_set.inside_measure() / area - 1,
        "length of the interface": level_set.interface_measure(),
    }
    common.summarise(options, output.folder, level_set.stats, t, results)
    common.picture(options, output.folder, {"level set": phi}, contours=[0.0])


if __name__ == "__main__":
    main()
