"""Time stepping for FEniCSx by resummed Taylor series."""

from importlib import import_module
from typing import Any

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
    "CheckpointError",
    "Error",
    "MeshError",
    "OptionError",
    "StepFailure",
    "StiffnessWarning",
    "UnsupportedFormError",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fe_resum' has no attribute {name!r}")
    if _HOMES[name].startswith(("fem.", "equations.", "io.")):
        launch.require_dolfinx()
    return getattr(import_module(f"fe_resum.{_HOMES[name]}"), name)
