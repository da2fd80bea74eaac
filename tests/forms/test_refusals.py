import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import Heat
from ufl import dx

import fe_resum as fr
from fe_resum import Dt


def other_mesh_function(h):
    return fem.Function(Heat().space)


def half_zero(h):
    h.source.interpolate(lambda x: np.maximum(x[0], 0))
    return h.source


FORMS = {
    "no time derivative": lambda h: h.u * h.v * dx,
    "no time derivative of the unknown": lambda h: (Dt(h.source) + Dt(h.t) + h.u) * h.v * dx,
    "trial function": lambda h: h.form + ufl.TrialFunction(h.space) * h.v * dx,
    "not tested": lambda h: h.form + h.u * dx,
    "linear in the test function": lambda h: h.form + (h.u + h.v) * dx,
    "operator BesselI": lambda h: h.form + ufl.bessel_I(0, h.u) * h.v * dx,
    "operator CellAvg": lambda h: h.form + ufl.cell_avg(h.u) * h.v * dx,
    "third time derivative": lambda h: Dt(Dt(Dt(h.u))) * h.v * dx,
    "may jump": lambda h: h.form + Dt(ufl.sign(h.u)) * h.v * dx,
    "problem is singular": lambda h: half_zero(h) * (Dt(h.u) + h.u) * h.v * dx,
    "is singular": lambda h: (Dt(h.u) + h.u) * h.v * ufl.ds,
    "has no tags": lambda h: h.form + h.u * h.v * ufl.ds(1),
    "cannot assemble integrals": lambda h: h.form + h.u * h.v * ufl.dC,
    "another mesh": lambda h: h.form + other_mesh_function(h) * h.v * dx(h.mesh),
    "has no values": lambda h: h.form + ufl.Coefficient(h.space) * h.v * dx,
    "must be restricted": lambda h: h.form + h.u * h.v * ufl.dS,
    "complex value": lambda h: h.form + 1j * h.u * h.v * dx,
    "one UFL form": lambda h: h.form == 0,
}


@pytest.mark.parametrize("message", FORMS)
def test_forms_are_refused_by_name(message):
    heat = Heat()
    with pytest.raises(fr.UnsupportedFormError, match=message):
        fr.Stepper(FORMS[message](heat), heat.u, heat.t, heat.bcs)


def test_a_mass_matrix_singular_but_for_rounding_is_refused():
    heat = Heat()
    form = ufl.inner(ufl.grad(Dt(heat.u) + heat.u), ufl.grad(heat.v)) * dx
    with pytest.raises(fr.UnsupportedFormError, match="singular"):
        fr.Stepper(form, heat.u, heat.t)


@pytest.mark.parametrize(
    ("message", "form"),
    [
        ("ufl.split", lambda w, p, q: (Dt(w[0]) + w.sub(1)) * p * dx + Dt(w[1]) * q * dx),
        ("component 1", lambda w, p, q: Dt(w[0]) * p * dx),
        ("singular", lambda w, p, q: ((Dt(w[0]) + w[0]) * p + (w[0] - 1) * q) * dx),
    ],
)
def test_mixed_forms_are_refused_by_name(message, form):
    heat = Heat()
    space = fem.functionspace(heat.mesh, basix.ufl.mixed_element([heat.space.ufl_element()] * 2))
    w = fem.Function(space)
    with pytest.raises(fr.UnsupportedFormError, match=message):
        fr.Stepper(form(w, *ufl.TestFunctions(space)), w, heat.t)


@pytest.mark.parametrize("dtype", [np.complex128, np.float32])
def test_other_scalar_types_are_refused(dtype):
    heat = Heat()
    domain = mesh.create_unit_interval(heat.mesh.comm, 3, dtype=np.zeros(1, dtype).real.dtype)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), dtype=dtype)
    with pytest.raises(fr.UnsupportedFormError, match="real and in double precision"):
        fr.Stepper(Dt(u) * ufl.TestFunction(u.function_space) * dx, u, heat.t)


@pytest.mark.parametrize(
    "options",
    [
        {"order": 1},
        {"order": 41},
        {"order": 7.5},
        {"rtol": 1e-16},
        {"rtol": -1},
        {"rtol": np.nan},
        {"rtol": "1e-6"},
        {"atol": -1},
        {"max_step": 0},
        {"fixed_step": -1},
        {"criterion": "best"},
        {"summation": "euler"},
        {"petsc_options": "-pc_type lu"},
        {"velocity": 0.0},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(fr.OptionError, match=next(iter(options))):
        Heat().stepper(**options)


def test_bad_arguments_are_refused_and_change_nothing():
    heat = Heat()
    start, stepper = heat.u.x.array.copy(), heat.stepper()
    cases = {
        "step back": lambda: stepper.solve(-1.0),
        "Cannot step back": lambda: stepper.steps(-1.0),
        "finite number": lambda: stepper.solve(np.inf),
        "rising order": lambda: stepper.sample([0.2, 0.1]),
        "sequence of numbers": lambda: stepper.sample(1.0),
        "fem.Constant": lambda: fr.Stepper(heat.form, heat.u, 0.0),
        "velocity=": lambda: fr.Stepper(Dt(Dt(heat.u)) * heat.v * dx, heat.u, heat.t),
        "first order": lambda: heat.stepper(velocity=heat.u.copy()),
        "another space": lambda: fr.Stepper(heat.form, heat.u, heat.t, Heat().bcs),
        "bcs holds": lambda: fr.Stepper(heat.form, heat.u, heat.t, [0.0]),
        "shape": lambda: fr.dirichletbc([0.0, 1.0], heat.dofs, heat.space),
        "not a Python function": lambda: fr.dirichletbc(lambda x: x[0], heat.dofs, heat.space),
    }
    for message, call in cases.items():
        with pytest.raises(fr.OptionError, match=message):
            call()
    np.testing.assert_array_equal(heat.u.x.array, start)


def test_boundary_data_in_the_unknown_are_refused():
    heat = Heat()
    heat.bcs = [fr.dirichletbc(heat.u**2, heat.dofs, heat.space)]
    with pytest.raises(fr.UnsupportedFormError, match="Robin"):
        heat.stepper()


def test_a_complex_petsc_build_is_refused(monkeypatch):
    heat = Heat()
    monkeypatch.setattr("dolfinx.default_scalar_type", np.complex128)
    with pytest.raises(fr.UnsupportedFormError, match="built for complex128"):
        heat.stepper()


def test_facet_integrals_on_prisms_are_refused():
    domain = mesh.create_unit_cube(Heat().mesh.comm, 1, 1, 1, mesh.CellType.prism)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    v = ufl.TestFunction(u.function_space)
    with pytest.raises(fr.UnsupportedFormError, match="prisms"):
        fr.Stepper(Dt(u) * v * dx + u**2 * v * ufl.ds, u, fem.Constant(domain, 0.0))
