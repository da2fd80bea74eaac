"""Time stepping for FEniCSx by resummed Taylor series."""

from importlib import import_module
from typing import TYPE_CHECKING

from fe_resum import launch
from fe_resum.errors import (
    CheckpointError,
    Error,
    MeshError,
    OptionError,
    StepFailure,
    StiffnessWarning,
    UnsupportedFormError,
)

if TYPE_CHECKING:
    from fe_resum import wavelets as wavelets
    from fe_resum.assembly.dirichlet import dirichletbc
    from fe_resum.assembly.dofs.periodic import periodic
    from fe_resum.data.table import table
    from fe_resum.forms.time_derivative import Dt
    from fe_resum.io.meshes import read_mesh
    from fe_resum.io.pictures import plot
    from fe_resum.models.flow.navier_stokes import NavierStokes
    from fe_resum.models.level_set.stepper import LevelSet
    from fe_resum.models.reduced import ReducedModel
    from fe_resum.numerics.statistics import Statistics
    from fe_resum.observers.events import Event
    from fe_resum.observers.flow_fields import stream_function, vorticity
    from fe_resum.observers.maximum import Maximum
    from fe_resum.observers.probe import Probe
    from fe_resum.observers.steady_state import SteadyState
    from fe_resum.observers.step import Step
    from fe_resum.ode.solver import SeriesSolver
    from fe_resum.ode.tracing.linear import linear
    from fe_resum.steppers.output import Output
    from fe_resum.steppers.stepper import Stepper
    from fe_resum.summation.borel.summation import Borel
    from fe_resum.summation.diagnostics import diagnose
    from fe_resum.summation.factorial import Factorial
    from fe_resum.summation.meijer.summation import Meijer
    from fe_resum.summation.resum import resum

launch.prepare()

# Loaded on first use, so that the names that do not need DOLFINx work without it. The folders that
# do need it check for it when they are imported.
_HOMES = {
    "resum": "summation.resum",
    "diagnose": "summation.diagnostics",
    "Borel": "summation.borel.summation",
    "Factorial": "summation.factorial",
    "Meijer": "summation.meijer.summation",
    "SeriesSolver": "ode.solver",
    "linear": "ode.tracing.linear",
    "Dt": "forms.time_derivative",
    "dirichletbc": "assembly.dirichlet",
    "periodic": "assembly.dofs.periodic",
    "table": "data.table",
    "Event": "observers.events",
    "SteadyState": "observers.steady_state",
    "Maximum": "observers.maximum",
    "Stepper": "steppers.stepper",
    "Probe": "observers.probe",
    "stream_function": "observers.flow_fields",
    "vorticity": "observers.flow_fields",
    "NavierStokes": "models.flow.navier_stokes",
    "LevelSet": "models.level_set.stepper",
    "ReducedModel": "models.reduced",
    "read_mesh": "io.meshes",
    "Step": "observers.step",
    "Statistics": "numerics.statistics",
    "Output": "steppers.output",
    "plot": "io.pictures",
}

__all__ = [
    "Borel",
    "CheckpointError",
    "Dt",
    "Error",
    "Event",
    "Factorial",
    "LevelSet",
    "Maximum",
    "Meijer",
    "MeshError",
    "NavierStokes",
    "OptionError",
    "Output",
    "Probe",
    "ReducedModel",
    "SeriesSolver",
    "Statistics",
    "SteadyState",
    "Step",
    "StepFailure",
    "Stepper",
    "StiffnessWarning",
    "UnsupportedFormError",
    "diagnose",
    "dirichletbc",
    "linear",
    "periodic",
    "plot",
    "read_mesh",
    "resum",
    "stream_function",
    "table",
    "vorticity",
]


def __getattr__(name: str) -> object:
    if name == "wavelets":
        return import_module("fe_resum.wavelets")
    if name not in _HOMES:
        raise AttributeError(f"module 'fe_resum' has no attribute {name!r}")
    return getattr(import_module(f"fe_resum.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
