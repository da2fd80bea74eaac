"""Imports the packages that only some formats need."""

from importlib import import_module
from types import ModuleType

from fe_resum.errors import MeshError


def required(name: str) -> ModuleType:
    """The package, or an error that says how to get it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise MeshError(
            f"this format needs the {name} package ({error}). Install it: pip install {name}"
        ) from error
