"""Prints figures that must not depend on the number of ranks, and checks refusals on each."""

import json
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from flow_problems import PROJECTIONS, Box, cavity, channel, energy, lshape

import fe_resum as fr

COMM = MPI.COMM_WORLD
figures = {}
for projection in PROJECTIONS:
    flow, u = lshape(8, projection=projection, rtol=1e-7)
    flow.solve(0.5)
    figures[f"{projection} L-shape"] = [energy(u)]

    box = Box(4)
    box.nu.value = 0.1
    flow, lid = cavity(box, projection=projection, rtol=1e-7), box.facets("y1")
    # Every vertex is probed, so some points lie between ranks.
    vertices = np.stack(np.meshgrid(*[np.linspace(0, 1, 5)] * 2), axis=-1)
    greatest = fr.Maximum(fr.Probe(box.u.sub(0), (0.5, 0.5)))
    flow.solve(0.05, on_step=greatest)
    fields = box.u, box.p, (fr.stream_function if projection == "chorin" else fr.vorticity)(box.u)
    probed = [fr.Probe(field, vertices)().ravel() for field in fields]
    figures[f"{projection} cavity"] = np.hstack([*probed, flow.force_on(lid), greatest.value])

    for growth in (1, ufl.sin(box.t - 0.05)):
        inflow = box.fixed([growth * box.x[1] * (1 - box.x[1]), 0], "x0")
        with pytest.raises(fr.OptionError, match="inflow and outflow"):
            box.flow(box.fixed([0, 0]), inflow, projection=projection).solve(1.0)

    # Two cells leave some of four ranks empty.
    box = Box(1)
    flow = channel(box, projection=projection, rtol=1e-7)
    assert flow.solve(9.0, events=[fr.SteadyState(window=0.2)]) < 3
    assert flow.force_on(box.facets("y0")) == pytest.approx([4, -4], rel=1e-5)
assert fr.Probe(fr.stream_function(box.u), (0.5, 1))() == pytest.approx(2 / 3, rel=1e-5)
assert fr.Probe(fr.vorticity(box.u), (0.5, 1))() == pytest.approx(4, rel=1e-5)

# The feedback for a varying viscosity looks at every cell, on empty ranks too.
varying = Box(1)
channel(varying, nu=1 + varying.t, projection="chorin").solve(0.1)
figures["varying viscosity"] = fr.Probe(varying.u, (0.5, 0.5))()

with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="to 1, y = 1"):
    box.flow(box.fixed([0, 0], "y0"), open_boundaries=[(box.facets("x0 x1"), 0.0)])
with pytest.raises(fr.MeshError, match="outside"):
    fr.Probe(box.u, (1.5, 0.5))
if COMM.size > 1:
    with pytest.raises(fr.OptionError, match="differ between ranks"):
        fr.Probe(box.u, (0.1 * COMM.rank, 0.5))
with pytest.raises(fr.OptionError, match="facet indices"):
    flow.force_on([0.5] if COMM.rank == 0 else [])

everyone = COMM.gather({name: np.ravel(values).tolist() for name, values in figures.items()})
if COMM.rank == 0:
    assert all(own == everyone[0] for own in everyone)
    print(json.dumps(everyone[0]))
