"""Time stepping for FEniCSx by resummed Taylor series."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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
    from fe_resum.equations.flow_fields import stream_function, vorticity
    from fe_resum.equations.level_set import LevelSet
    from fe_resum.equations.navier_stokes import NavierStokes
    from fe_resum.equations.probe import Probe
    from fe_resum.equations.reduced_model import ReducedModel
    from fe_resum.fem.dirichlet import dirichletbc
    from fe_resum.fem.events import Event
    from fe_resum.fem.maximum import Maximum
    from fe_resum.fem.steady import SteadyState
    from fe_resum.fem.stepper import Stepper
    from fe_resum.fem.time_derivative import Dt
    from fe_resum.io.meshes import read_mesh
    from fe_resum.jets.linear import linear
    from fe_resum.stepping.series_solver import SeriesSolver
    from fe_resum.summation.borel import Borel
    from fe_resum.summation.diagnostics import diagnose
    from fe_resum.summation.factorial import Factorial
    from fe_resum.summation.meijer import Meijer
    from fe_resum.summation.resum import resum

launch.prepare()

# Loaded on first use, so that the names that do not need DOLFINx work without it.
_HOMES = {
    "resum": "summation.resum",
    "diagnose": "summation.diagnostics",
    "Borel": "summation.borel",
    "Factorial": "summation.factorial",
    "Meijer": "summation.meijer",
    "SeriesSolver": "stepping.series_solver",
    "linear": "jets.linear",
    "Dt": "fem.time_derivative",
    "dirichletbc": "fem.dirichlet",
    "Event": "fem.events",
    "SteadyState": "fem.steady",
    "Maximum": "fem.maximum",
    "Stepper": "fem.stepper",
    "Probe": "equations.probe",
    "stream_function": "equations.flow_fields",
    "vorticity": "equations.flow_fields",
    "NavierStokes": "equations.navier_stokes",
    "LevelSet": "equations.level_set",
    "ReducedModel": "equations.reduced_model",
    "read_mesh": "io.meshes",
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
    "Probe",
    "ReducedModel",
    "SeriesSolver",
    "SteadyState",
    "StepFailure",
    "Stepper",
    "StiffnessWarning",
    "UnsupportedFormError",
    "diagnose",
    "dirichletbc",
    "linear",
    "read_mesh",
    "resum",
    "stream_function",
    "vorticity",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fe_resum' has no attribute {name!r}")
    if _HOMES[name].startswith(("fem.", "equations.", "io.")):
        launch.require_dolfinx()
    return getattr(import_module(f"fe_resum.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
