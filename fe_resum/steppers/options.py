"""The options that all steppers share."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TypedDict

from dolfinx import fem
from dolfinx.mesh import EntityMap

from fe_resum.assembly.form_matrix import CompileOptions, CompilerFlags
from fe_resum.control.options import StepOptions
from fe_resum.data.update import Update
from fe_resum.errors import OptionError
from fe_resum.forms.mesh_links import MeshLinks
from fe_resum.linalg.solver import PetscOptions, SolverSettings, solver_settings
from fe_resum.numerics.statistics import Statistics
from fe_resum.parallel import raised_together
from fe_resum.summation.protocol import Summation

METHODS = ("auto", "series", "shifted", "bdf")
# Whoever names one of these means the series.
_SERIES_OPTIONS = ("summation", "order", "criterion", "fixed_step", "feedback")


class Options(TypedDict, total=False):
    """The keywords. `Stepper` says what each means."""

    method: str
    summation: str | Summation | None
    order: int | None
    rtol: float
    atol: float | None
    max_step: float
    fixed_step: float | None
    criterion: str | None
    petsc_options: PetscOptions | None
    petsc_options_prefix: str
    form_compiler_options: CompilerFlags | None
    jit_options: CompilerFlags | None
    entity_maps: Sequence[EntityMap] | None
    update: Update | None


@dataclass(frozen=True)
class Settings:
    """The options, checked and sorted by what reads them."""

    method: str
    summation: str | Summation
    steps: StepOptions
    solver: SolverSettings
    compiler: CompileOptions
    update: Update | None


def checked_settings(
    u: fem.Function, options: Options, *, feedback: float | None = None
) -> Settings:
    """Settings that are valid and the same on every rank; unlike ones would hang. Collective."""
    comm = u.function_space.mesh.comm
    with raised_together(comm):
        for name in sorted(options.keys() - Options.__optional_keys__):
            known = ", ".join(Options.__annotations__)
            raise TypeError(
                f"Got an unexpected keyword argument {name!r}. The options are {known}."
            )
        if not (options.get("update") is None or callable(options["update"])):
            raise OptionError("update must be a function that takes the time and sets the data.")
        maps = MeshLinks(options.get("entity_maps")).maps
        given = {name: value for name, value in options.items() if value is not None}
        method = _method(given | ({} if feedback is None else {"feedback": feedback}))
        names = {field.name for field in fields(StepOptions)}
        chosen = {
            k: v for k, v in options.items() if k in names and (k in given or k != "criterion")
        }
        steps = StepOptions(**chosen)  # type: ignore[arg-type]
    if any(other != (method, steps) for other in comm.allgather((method, steps))):
        raise OptionError(
            "The step options differ between ranks. Give every rank the same; reduce a value "
            "such as the smallest cell size over the ranks first."
        )
    prefix = options.get("petsc_options_prefix", "fe_resum_")
    return Settings(
        method,
        options.get("summation") or "pade",
        steps,
        solver_settings(u, options.get("petsc_options"), prefix, Statistics()),
        CompileOptions(
            form_compiler_options=options.get("form_compiler_options"),
            jit_options=options.get("jit_options"),
            entity_maps=maps or None,
        ),
        options.get("update"),
    )


def _method(given: dict[str, object]) -> str:
    """The method that the options name or imply."""
    method = given.get("method", "auto")
    if method not in METHODS:
        raise OptionError(f"method must be one of {METHODS}, not {method!r}.")
    if given.get("summation") == "shifted":
        implied, names = "shifted", ["summation"]
    else:
        implied, names = "series", [name for name in _SERIES_OPTIONS if name in given]
    if names and method not in ("auto", implied):
        raise OptionError(
            f'{" and ".join(names)} cannot go with method="{method}", which chooses its own order '
            "and steps. Leave out one or the other; max_step limits the steps."
        )
    return implied if names else str(method)
