import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from exact import COMM
from field_cases import case_bulk_and_boundary, square, tagged
from seriesless_cases import functions
from steppers.families import shuffled_mesh
from ufl import dx

import fe_resum as fr
from fe_resum import Dt


def oscillator():
    (a, b), (v, w), t = functions(2)
    a.x.array[:] = 1
    return ((Dt(a) + b) * v + (Dt(b) - a) * w) * dx, [a, b], t


def test_steps_evaluate_to_lists():
    form, fields, t = oscillator()
    step = next(fr.Stepper(form, tuple(fields), t, rtol=1e-9).steps(1.0))
    time = step.t_end / 2
    rates = step.evaluate(time, derivative=1)
    assert [rate.x.array[0] for rate in rates] == pytest.approx([-np.sin(time), np.cos(time)])
    step.evaluate(time, fields)
    assert (t.value, fields[0].x.array[0]) == (time, pytest.approx(np.cos(time)))
    for out in (rates[0], [fields[0], rates[1]]):
        with pytest.raises(fr.OptionError, match="list"):
            step.evaluate(time, out)


def test_forms_from_extract_blocks_are_taken():
    form, fields, t = oscillator()
    fr.Stepper(ufl.extract_blocks(form), fields, t).solve(1.0)
    np.testing.assert_allclose(fields[1].x.array, np.sin(1), rtol=1e-5)


def test_mistakes_in_lists_are_named():
    form, (a, b), t = oscillator()
    other = fem.Function(fem.functionspace(a.function_space.mesh, ("Lagrange", 2)))
    v, w = ufl.TestFunctions(ufl.MixedFunctionSpace(a.function_space, b.function_space))
    mistakes = {
        "list of 1 forms, but u holds 2": ([form], [a, b]),
        "order of that list": (form, [a, other]),
        "of u\\[1\\] has no equation": ([Dt(a) * v * dx, None], [a, b]),
        "not linear in the test function": (form + v * w * dx, [a, b]),
        "Function of its own": (form, [a, a]),
        "list of them": (form, []),
    }
    for message, (forms, unknowns) in mistakes.items():
        with pytest.raises(fr.Error, match=message):
            fr.Stepper(forms, unknowns, t)
    with pytest.raises(fr.OptionError, match=r"holds u\[1\]'"):
        fr.Stepper((Dt(a) * v + Dt(b, 2) * w) * dx, [a, b], t, velocity=[a.copy(), None])
    with pytest.raises(fr.OptionError, match="whole number"):
        Dt(a, 1.5)


def test_events_and_maxima_may_join_meshes():
    case = case_bulk_and_boundary()
    (u, bulk), (c, surface) = case.exact.items()
    u.interpolate(lambda x: bulk(x, 0.0))
    c.interpolate(lambda x: surface(x, 0.0))
    gap = (c - u) * tagged_wall(u.function_space.mesh)
    event, peak = fr.Event(gap, 2 + np.sin(0.5) / 3 - 1.5 * np.exp(-0.5)), fr.Maximum(gap)
    assert case.make().solve(1.0, events=[event], on_step=peak) == pytest.approx(0.5, rel=1e-5)
    assert peak.value == pytest.approx(event.value)


def tagged_wall(domain):
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[1] < 1e-9)
    return tagged(domain, "ds", 1, facets)


@pytest.mark.parametrize("kind", ["triangle", "tetrahedron", "hexahedron"])
def test_boundary_fields_and_ridges_agree_with_dolfinx_in_every_orientation(kind):
    domain = shuffled_mesh(kind, COMM)
    dimension = domain.topology.dim
    domain.topology.create_connectivity(dimension - 1, dimension)
    skin, link, _, _ = mesh.create_submesh(
        domain, dimension - 1, mesh.exterior_facet_indices(domain.topology)
    )
    V, S = (fem.functionspace(m, ("Lagrange", 2)) for m in (domain, skin))
    u, c, v, t = fem.Function(V), fem.Function(S), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    c.x.array[:] = np.random.default_rng(0).random(len(c.x.array))
    x = ufl.SpatialCoordinate(domain)
    load = ufl.exp(c + x[0]) * v * ufl.ds(domain, degree=3)
    if dimension == 3:
        domain.topology.create_connectivity(1, 3)
        load += x[1] * v * ufl.Measure("ridge", domain)
    fr.Stepper(Dt(u) * v * dx - load, u, t, entity_maps=[link]).solve(1.0)
    left = fem.assemble_vector(fem.form(u * v * dx - load, entity_maps=[link]))
    left.scatter_reverse(la.InsertMode.add)
    np.testing.assert_allclose(left.array, 0, atol=1e-11)


def test_what_dolfinx_would_get_wrong_is_refused():
    domain = square()
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[1] < 1e-9)
    wall, link, _, _ = mesh.create_submesh(domain, 1, facets)
    V, S = (fem.functionspace(m, ("Lagrange", 1)) for m in (domain, wall))
    u, c, t = fem.Function(V), fem.Function(S), fem.Constant(domain, 0.0)
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, S))
    masses, ds = Dt(u) * v * dx(domain) + Dt(c) * q * dx(wall), tagged_wall(domain)
    mistakes = {
        "submesh's own dx": c.dx(0) * q.dx(0) * ds,
        "ds or dS of the larger mesh": u * q * dx(wall),
        "beyond the submesh": u * q * ufl.ds(domain),
        "vertex tags": v * tagged(domain, "dP", 1, facets),
    }
    for message, term in mistakes.items():
        with pytest.raises(fr.UnsupportedFormError, match=message):
            fr.Stepper(masses + term, [u, c], t, entity_maps=[link])
    with pytest.raises(fr.UnsupportedFormError, match="in entity_maps"):
        fr.Stepper(masses + u * q * ds, [u, c], t)
    with pytest.raises(fr.OptionError, match="second result"):
        fr.Stepper(masses, [u, c], t, entity_maps={wall: facets})
