"""Things that go wrong in parallel. Run as a script, it checks the cases named on every rank.

The first argument is the default method.
"""

import contextlib
import gc
import resource
import sys
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, graph, mesh
from problems import Heat, Uniform, boundary_dofs

import fe_resum as fr

WORLD = MPI.COMM_WORLD
LAST = WORLD.rank == WORLD.size - 1


def heat_content(heat):
    return heat.mesh.comm.allreduce(fem.assemble_scalar(fem.form(heat.u**2 * ufl.dx)))


def assert_good_state(heat):
    alone = Heat()
    alone.stepper(rtol=1e-9).solve(float(heat.t.value))
    assert heat_content(heat) == pytest.approx(heat_content(alone), rel=1e-5)


def nan_on_one_rank():
    for name in ("source", "wall", "u"):
        heat = Heat(comm=WORLD)
        stepper = heat.stepper()
        stepper.solve(0.1)
        array = getattr(heat, name).x.array
        kept = array.copy()
        if LAST:
            array[:] = np.nan
        with pytest.raises(fr.StepFailure, match=r"not finite at t = 0\.1\. Look for NaN"):
            stepper.solve(1.0)
        array[:] = kept
        assert heat.t.value == 0.1
        assert_good_state(heat)
        stepper.solve(0.3)
        assert_good_state(heat)


def data_that_turn_nan():
    problem = Uniform(0.0, WORLD)
    x = ufl.SpatialCoordinate(problem.mesh)[0]
    stepper = problem.stepper(1 + 1e-9 * ufl.sqrt(1.5 - x - problem.t))
    with pytest.raises(fr.StepFailure, match=r"collapsed at t = 0\.55"):
        stepper.solve(2.0)
    np.testing.assert_allclose(problem.u.x.array, problem.t.value, rtol=1e-6)


def blow_up():
    problem = Uniform(1.0, WORLD)
    with pytest.raises(fr.StepFailure, match="blows up") as caught:
        problem.stepper(problem.u**2).solve(2.0)
    assert caught.value.blow_up_time == pytest.approx(1, abs=1e-6)
    assert caught.value.time == problem.t.value == pytest.approx(1, abs=1e-6)
    assert (problem.u.x.array > 1e6).all() and np.isfinite(problem.u.x.array).all()


def step_collapse():
    problem = Uniform(1.0, WORLD)
    with pytest.raises(fr.StepFailure, match="Smooth the jump"):
        problem.stepper(0.5 - ufl.sign(problem.u)).solve(5.0)
    assert problem.t.value == pytest.approx(2, abs=1e-4)
    np.testing.assert_allclose(problem.u.x.array, 0, atol=1e-5)


def failed_linear_solve():
    heat = Heat(comm=WORLD)
    stepper = heat.stepper(petsc_options={"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1})
    with pytest.raises(fr.StepFailure, match=r"linear solve failed .* petsc_options"):
        stepper.solve(1.0)
    assert heat.t.value == 0
    assert_good_state(heat)


def unreachable_tolerance():
    heat = Heat(comm=WORLD)
    with pytest.raises(fr.StepFailure, match="rtol and atol"):
        heat.stepper(rtol=0, atol=1e-30).solve(1.0)
    assert_good_state(heat)


def unsolvable_after_a_change():
    heat = Heat(comm=WORLD)
    stepper = heat.stepper()
    stepper.solve(0.1)
    heat.capacity.value = np.nan
    for _ in range(2):
        with pytest.raises(fr.StepFailure, match="not finite"):
            stepper.solve(1.0)
    heat.capacity.value = 1.0
    stepper.solve(0.3)
    assert_good_state(heat)


def callback_that_raises_on_one_rank():
    def fail(*_):
        if LAST:
            raise KeyError("mine")
        return 1.0

    heat = Heat(comm=WORLD)
    stepper = heat.stepper(max_step=0.1)
    for arguments in (
        {"on_step": fail},
        {"events": [fr.Event(fail)]},
        {"events": [fr.Event(lambda: float(heat.t.value), 0.25, callback=fail)]},
    ):
        with pytest.raises(KeyError, match="mine"):
            stepper.solve(1.0, **arguments)
        assert 0 < heat.t.value < 0.3
        assert_good_state(heat)


def arguments_that_differ_between_ranks():
    heat = Heat(comm=WORLD)
    stepper = heat.stepper()
    for call in (lambda: stepper.solve(1 + LAST), lambda: stepper.sample([0.1, 0.2 + LAST, 2])):
        with pytest.raises(fr.OptionError, match="differs between ranks"):
            call()
    with pytest.raises(fr.OptionError, match="differ between ranks"):
        heat.stepper(max_step=10 + LAST)
    with pytest.raises(fr.OptionError, match="differ between ranks"):
        heat.stepper(method="bdf" if LAST else "auto")
    with pytest.raises(fr.OptionError, match="rtol"):
        heat.stepper(rtol=-1.0 if LAST else 1e-6)


def refusals():
    heat = Heat(comm=WORLD)
    heat.source.x.array[:] = 0 if LAST else 1
    heat.source.x.scatter_forward()
    for form in (heat.source * fr.Dt(heat.u), heat.u, fr.Dt(heat.u) + ufl.bessel_I(0, heat.u)):
        with pytest.raises(fr.UnsupportedFormError):
            fr.Stepper(form * heat.v * ufl.dx, heat.u, heat.t)
    domain = mesh.create_unit_square(WORLD, 4, 4, ghost_mode=mesh.GhostMode.none)
    u = fem.Function(fem.functionspace(domain, ("DG", 0)))
    v = ufl.TestFunction(u.function_space)
    form = fr.Dt(u) * v * ufl.dx + ufl.jump(u) * ufl.jump(v) * ufl.dS
    with pytest.raises(fr.UnsupportedFormError, match="ghost"):
        fr.Stepper(form, u, fem.Constant(domain, 0.0))


def ranks_without_cells_or_boundary():
    def all_on_the_last_rank(comm, parts, cell_types, cells):
        count = len(cells[0]) // 2
        return graph.adjacencylist(np.full((count, 1), parts - 1, dtype=np.int32))._cpp_object

    for partitioner, cells in ((all_on_the_last_rank, 4), (None, 2), (None, 12)):
        domain = mesh.create_interval(WORLD, cells, [0.0, 1.0], partitioner=partitioner)
        space = fem.functionspace(domain, ("Lagrange", 1))
        u, v, t = fem.Function(space), ufl.TestFunction(space), fem.Constant(domain, 0.0)
        x = space.tabulate_dof_coordinates()[:, 0]
        exact = ufl.sin(t) * (1 + ufl.SpatialCoordinate(domain)[0])
        bcs = [fr.dirichletbc(exact, boundary_dofs(space), space)]
        rates = fr.Dt(u - exact) + u**2 - exact**2 + abs(u - 1) - abs(exact - 1)
        form = (rates * v + u.dx(0) * v.dx(0)) * ufl.dx
        for chosen in ({"summation": "pade"}, {"summation": "borel"}, {"method": "bdf"}):
            stepper = fr.Stepper(form, u, t, bcs, rtol=1e-8, **chosen)
            stepper.solve(t.value + 0.3, events=[fr.Event(u * ufl.dx, 0.1, terminal=False)])
            np.testing.assert_allclose(u.x.array, np.sin(t.value) * (1 + x), rtol=1e-7)


def sub_communicators():
    comm = WORLD.Split(int(LAST))
    heat = Heat(comm=comm)
    for end in [0.2] if LAST else [0.1, 0.5]:
        heat.stepper().solve(end)
    assert_good_state(heat)


def stiffness_is_reported_once():
    heat = Heat(24, WORLD)
    heat.wall.x.array[:] = 1
    stepper = heat.stepper(method="series", summation="taylor", order=6)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in zip(range(300), stepper.steps(1000.0), strict=False):
            pass
    messages = WORLD.allreduce(
        [str(w.message) for w in caught if w.category is fr.StiffnessWarning]
    )
    assert len(messages) == 1 and "Leave out method" in messages[0]


def many_steppers(total=3000):
    heat, peaks = Heat(3, WORLD), []
    heat.form += heat.u**2 * heat.v * ufl.dx(degree=2)
    for count in range(1, total + 1):
        stepper = heat.stepper(order=4, rtol=1e-2)
        if count % 50 == 0:
            stepper.solve(heat.t.value + 0.01)
        if (count + 37 * WORLD.rank) % 101 == 0:
            gc.collect()  # at another moment on each rank
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    growth = peaks[-1] - peaks[total // 3]
    print(f"peak memory grew by {growth:.1f} MB after the first third of {total} steppers")
    assert growth < 10


def steppers_with_few_communicators_left():
    taken = []
    with contextlib.suppress(MPI.Exception):
        while len(taken) < 70_000:
            taken.append(WORLD.Dup())
    for comm in taken[-120:]:
        comm.Free()
    many_steppers(150)


def exception_in_one_ranks_loop():
    for _ in Heat(comm=WORLD).stepper(max_step=0.1).steps(1.0):
        if LAST:
            raise KeyError("mine")


if __name__ == "__main__":
    warnings.simplefilter("error")
    fr.Stepper.__init__.__kwdefaults__["method"] = sys.argv[1]
    for name in sys.argv[2:]:
        globals()[name]()
        print(f"{name} holds", flush=True)
