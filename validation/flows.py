"""Validates `NavierStokes` with both projections. Name some checks to run only those."""

import runpy
import subprocess
import sys
import tempfile
from pathlib import Path
from time import process_time
from typing import Any

from mpi4py import MPI

import _flow_cases
import _ghia
import matplotlib.pyplot as plt
import numpy as np
import ufl
from _flow_cases import EXTREMA, Box, energy, ethier_steinman, lshape, solved_errors, taylor_green
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from scipy.sparse import bmat, csr_array
from scipy.sparse.linalg import splu
from ufl import div, dx, grad, inner

import fe_resum as fr

ROOT = Path(__file__).resolve().parent.parent
PROJECTIONS = ("chorin", "darcy")
LSHAPE_ENERGY = runpy.run_path(str(ROOT / "tests/references.py"))["LSHAPE_ENERGY"]

# John 2004: each value, and the relative error allowed.
CYLINDER = {
    "greatest drag": (2.950921575, 0.005),
    "time of greatest drag": (3.93625, 0.002),
    "greatest lift": (0.47795, 0.02),
    "time of greatest lift": (5.693125, 0.002),
    "pressure difference": (-0.1116, 0.01),
}


def channel() -> None:
    """From rest to Poiseuille flow, which the elements hold exactly."""
    for projection in PROJECTIONS:
        box = Box(8)
        flow = _flow_cases.channel(box, projection=projection, method="series", rtol=1e-9)
        end = flow.solve(10.0, events=[fr.SteadyState(window=0.2)])
        x, y = box.x
        errors = box.errors(ufl.as_vector([4 * y * (1 - y), 0]), 8 - 8 * x, closed=False)
        print(f"Channel, {projection}: steady at t = {end:.2f}, errors {_listed(errors, '.1e')}")
        assert end < 10 and (errors < [1e-8, 1e-6]).all()


def lshape_energy() -> None:
    """The L-shape's kinetic energies in tests/references.py, computed without the steppers."""
    for name, domain, steps in (
        ("lshape.msh", fr.read_mesh(ROOT / "meshes/lshape.msh", MPI.COMM_WORLD).mesh, 400),
        ("h = 1/32", lshape(32)[1].function_space.mesh, 1000),
    ):
        found = np.array([energy(_lshape_by_runge_kutta(domain, n)) for n in (steps, 2 * steps)])
        print(f"L-shape, {name}, {steps} and {2 * steps} steps of RK4: {_listed(found, '.13f')}")
        assert (np.abs(found - LSHAPE_ENERGY[name]) < 1e-10).all()


def feedback() -> None:
    """What the split does with and without feedback, beside the exact projection."""
    ways = {name: {"projection": name, "method": "series"} for name in ("darcy", "chorin")}
    ways["published"] = {"feedback": 0}
    exact = {}
    for name, options in ways.items():
        errors = []
        for cells in (16, 32):
            flow, u = lshape(cells, summation="pade", rtol=1e-7, **options)
            flow.solve(2.0)
            total = energy(u)
            u.x.array[:] -= exact.setdefault(cells, u.x.array.copy())
            errors.append(np.sqrt(energy(u) / total))
        print(f"{name}: L-shape, h = 1/16 and 1/32, is {_listed(errors, '.0e')} from darcy")
        print(f"  h = 1/32: energy {total:.8f}, {flow.stats.solves} solves")

        box = Box(24)
        box.nu.value = 0.01
        _flow_cases.cavity(box, rtol=1e-5, **options).solve(25.0)
        least = fr.Probe(box.u, [(0.5, y) for y in np.linspace(0, 1, 501)])()[:, 0].min()
        box = Box(8)
        box.flow(box.fixed([0, 0]), nu=1e-3, force=[0, -9.81], **options).solve(1.0)
        speed = np.abs(box.u.x.array).max()
        print(f"  cavity: least u {least:.4f}; at rest under gravity: speed {speed:.1e}")
        if name != "published":
            assert abs(total - LSHAPE_ENERGY["h = 1/32"]) < 5e-8 and flow.stats.solves <= 900
            assert abs(least / EXTREMA[100][0] - 1) < 0.005 and speed < 1e-10


def orders() -> None:
    """The spatial order on travelling Taylor-Green vortices."""
    for degree in (2, 3):
        boxes = [(cells, "triangle", degree) for cells in (8, 16, 32)]
        _converge("Taylor-Green", boxes, taylor_green, nu=0.1, end=0.2, rtol=1e-9)


def three_dimensions() -> None:
    """The spatial order on the flow of Ethier and Steinman, on two ranks."""
    if Box(1).comm.size == 1:
        launcher = Path(sys.executable).with_name("mpirun")
        command = [launcher if launcher.exists() else "mpirun", "-n", "2", sys.executable]
        subprocess.run([*command, __file__, "three_dimensions"], check=True)
    else:
        boxes = [(cells, "tetrahedron", 2) for cells in (3, 6, 9)]
        _converge("Ethier-Steinman", boxes, ethier_steinman, nu=1.0, end=0.02, rtol=1e-7)


def cavity() -> None:
    """Steady states against Ghia's profiles and Botella and Peyret's extrema."""
    figure, axes = plt.subplots(2, 3, figsize=(10.5, 6.6), layout="constrained")
    for reynolds, (streamlines, profiles) in zip(_ghia.REYNOLDS_NUMBERS, axes.T, strict=True):
        tables = _ghia.horizontal_velocity(reynolds), _ghia.vertical_velocity(reynolds)
        for projection, style in zip(PROJECTIONS, ("-", "--"), strict=True):
            options = {"projection": projection, "method": "series"}
            run = _demo("cavity", reynolds=reynolds, end=10 + reynolds / 6, **options)
            lines, along = (run["u_line"], run["v_line"]), run["along"]
            gaps = []
            for name, line, (points, values) in zip(
                ("u(0.5, s)", "v(s, 0.5)"), lines, tables, strict=True
            ):
                gaps.append(np.abs(np.interp(points, along, line) - values).max())
                profiles.plot(along, line, style, label=f"{name}, {projection}")
            print(f"  from Ghia's u and v: {_listed(gaps, '.4f')}")
            assert run["results"]["steady"] and max(gaps) < 0.02
            if reynolds in EXTREMA:
                found = np.array([lines[0].min(), lines[1].max(), lines[1].min()])
                errors = found / EXTREMA[reynolds] - 1
                print(f"  from Botella and Peyret's extrema: {_listed(errors, '+.2%')}")
                assert np.abs(errors).max() < 0.005
        profiles.plot(*np.hstack(tables), "k.", label="Ghia et al.")
        profiles.set_xlabel("s")
        _draw_streamlines(streamlines, run, f"Re = {reynolds}")
    axes[1, 0].legend(fontsize="small")
    figure.savefig(ROOT / "docs/images/flow-cavity.png", dpi=80)


def fast_cavity() -> None:
    """Re = 12,500 under step control. The split must differ less than finer elements do."""
    figure, axes = plt.subplots(1, 2, figsize=(7, 3.6), layout="constrained")
    grid = np.stack(np.meshgrid(*[np.linspace(0.005, 0.995, 100)] * 2), axis=-1)
    options = {"reynolds": 12_500, "refine": 1, "end": 4, "method": "series"}
    finer = fr.Probe(_demo("cavity", projection="darcy", degree=4, **options)["u"], grid)()
    early, late = [], []
    for projection, panel in zip(PROJECTIONS, axes, strict=True):
        run = _demo("cavity", projection=projection, **options)
        velocity = fr.Probe(run["u"], grid)
        early.append(velocity())
        assert run["flow"].solve(20.0) == 20 and np.abs(run["u"].x.array).max() < 1.01
        late.append(velocity())
        print(f"  at t = 20: energy {energy(run['u']):.4f}, {run['flow'].stats}")
        fr.stream_function(run["u"], run["psi"])
        _draw_streamlines(panel, run, f"Re = 12,500, t = 20, {projection}")
    figure.savefig(ROOT / "docs/images/flow-fast-cavity.png", dpi=80)
    split, spatial, final = (
        np.linalg.norm(first - second) / np.linalg.norm(second)
        for first, second in (early, (early[1], finer), late)
    )
    print(f"  at t = 4, chorin is {split:.1%} from darcy, which is {spatial:.1%} from degree 4")
    print(f"  at t = 20, chorin is {final:.0%} from darcy")
    assert split < spatial


def cylinder() -> None:
    """DFG 2D-3."""
    figure, axes = plt.subplot_mosaic(
        [["wake", "wake"], ["drag", "lift"]], figsize=(10.5, 4.8), layout="constrained"
    )
    for projection, style in zip(PROJECTIONS, ("-", "--"), strict=True):
        run = _demo("cylinder", projection=projection, method="series")
        for name, (value, allowed) in CYLINDER.items():
            error = run["results"][name] / value - 1
            print(f"  {name} is {error:+.2%} from John's")
            assert abs(error) < allowed
        times, *forces = np.array(run["rows"]).T
        for name, force in zip(("drag", "lift"), forces, strict=True):
            axes[name].plot(times, force, style, label=projection)
    for name in ("drag", "lift"):
        peak = CYLINDER[f"time of greatest {name}"][0], CYLINDER[f"greatest {name}"][0]
        axes[name].plot(*peak, "k.", label="John")
        axes[name].set(xlabel="t", ylabel=f"{name} coefficient")
    axes["drag"].legend()
    x, y = np.meshgrid(np.linspace(0, 2.2, 331), np.linspace(0, 0.41, 63))
    fluid, curl = np.hypot(x - 0.2, y - 0.2) > 0.05, np.full(x.shape, np.nan)
    curl[fluid] = fr.Probe(fr.vorticity(run["u"]), np.column_stack([x[fluid], y[fluid]]))()
    axes["wake"].contourf(x, y, curl, np.linspace(-10, 10, 20), cmap="RdBu_r", extend="both")
    axes["wake"].add_patch(plt.Circle((0.2, 0.2), 0.056, color="grey"))
    axes["wake"].set(aspect="equal", title="vorticity at t = 8, from -10 (blue) to 10")
    figure.savefig(ROOT / "docs/images/flow-cylinder.png", dpi=80)


def _lshape_by_runge_kutta(domain: mesh.Mesh, steps: int) -> fem.Function:
    """The velocity at t = 2, by DOLFINx and SciPy alone. Each stage solves the saddle system."""
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    q = ufl.TestFunction(fem.functionspace(domain, ("Lagrange", 1)))
    inlet, outlet, boundary = (
        mesh.locate_entities_boundary(domain, 1, where)
        for where in (lambda x: x[1] > 1 - 1e-9, lambda x: x[0] > 1 - 1e-9, lambda x: x[0] < 2)
    )
    walls = np.setdiff1d(boundary, np.union1d(inlet, outlet))
    free = np.ones((len(u.x.array) // 2, 2), bool)
    free[fem.locate_dofs_topological(V, 1, walls)] = False
    free = free.ravel()

    mass, viscous, divergence = (
        _assembled(a * dx)[:, free]
        for a in (inner(w, v), 0.01 * inner(grad(w), grad(v)), div(w) * q)
    )
    viscous, no_divergence = viscous[free], np.zeros(divergence.shape[0])
    saddle = splu(bmat([[mass[free], divergence.T], [divergence, None]], "csc"))
    ds = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(inlet), 1))
    push = fem.assemble_vector(fem.form(-inner(ufl.FacetNormal(domain), v) * ds(1))).array[free]
    convection = fem.form(inner(grad(u) * u, v) * dx)

    def rate(t: float, y: np.ndarray) -> np.ndarray:
        u.x.array[free] = y
        load = np.sin(3 * t) * push - viscous @ y - fem.assemble_vector(convection).array[free]
        return saddle.solve(np.concatenate([load, no_divergence]))[: len(y)]

    y, dt = np.zeros(len(push)), 2 / steps
    for t in dt * np.arange(steps):
        k1 = rate(t, y)
        k2 = rate(t + dt / 2, y + dt / 2 * k1)
        k3 = rate(t + dt / 2, y + dt / 2 * k2)
        k4 = rate(t + dt, y + dt * k3)
        y = y + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    u.x.array[free] = y
    return u


def _assembled(form: ufl.Form) -> csr_array:
    matrix = assemble_matrix(fem.form(form))
    matrix.assemble()
    return csr_array(matrix.getValuesCSR()[::-1], shape=matrix.size)


def _converge(name: str, boxes: list[tuple], solution: Any, **options: float) -> None:
    cells, _, degree = boxes[-1]
    for projection in PROJECTIONS:
        errors = [
            solved_errors(Box(*box), solution, projection=projection, method="series", **options)
            for box in boxes
        ]
        order = np.log(errors[-2] / errors[-1]) / np.log(cells / boxes[-2][0])
        if Box(1).comm.rank == 0:
            print(f"{name}, P{degree}-P{degree - 1}, {projection}: order {_listed(order, '.2f')}")
            for box, error in zip(boxes, errors, strict=True):
                print(f"  h = 1/{box[0]}: errors in u and p {_listed(error, '.2e')}")
        assert (order > np.array([degree + 1, degree]) - 0.2).all()


def _demo(name: str, **options: object) -> dict[str, Any]:
    """Runs a demo, and returns its variables."""
    arguments = [f"--{key}={value}" for key, value in options.items()]
    print(name, *arguments, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        sys.argv[1:] = [*arguments, "--frames=1", "--no-picture", f"--output={folder}"]
        started = process_time()
        variables = runpy.run_path(str(ROOT / "demos" / f"{name}.py"))
    print(f"  {len(variables['u'].x.array)} velocity dofs, {process_time() - started:.0f} CPU s")
    return variables


def _draw_streamlines(axes: plt.Axes, run: dict[str, Any], title: str) -> None:
    grid = np.meshgrid(*[np.linspace(0, 1, 101)] * 2)
    psi = fr.Probe(run["psi"], np.stack(grid, axis=-1))()
    levels = sorted([*run["levels"], 1e-6, 5e-3, -0.01, -0.03])
    colours = ["C0" if level < 0 else "C3" for level in levels]
    axes.contour(*grid, psi, levels, colors=colours, linestyles="solid", linewidths=0.9)
    axes.set(aspect="equal", title=title, xticks=[], yticks=[])


def _listed(values: Any, style: str) -> str:
    return ", ".join(format(value, style) for value in values)


if __name__ == "__main__":
    sys.path.insert(0, str(ROOT / "demos"))
    checks = (channel, lshape_energy, feedback, orders, three_dimensions)
    checks += (cavity, fast_cavity, cylinder)
    by_name = {check.__name__: check for check in checks}
    for chosen in sys.argv[1:] or by_name:
        by_name[chosen]()
