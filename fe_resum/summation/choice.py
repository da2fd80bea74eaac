"""Turns a `summation=` argument into a summation."""

from importlib import import_module

from fe_resum.errors import OptionError
from fe_resum.summation.protocol import Summation

_CLASSES = {
    "pade": "PadeSum",
    "taylor": "TaylorSum",
    "borel": "Borel",
    "factorial": "Factorial",
    "meijer": "Meijer",
}


def choose_summation(summation: str | Summation) -> Summation:
    """The summation with the given name, or the option object itself."""
    if isinstance(summation, str) and summation in _CLASSES:
        found = getattr(import_module(f"fe_resum.summation.{summation}"), _CLASSES[summation])
        return found if summation in ("pade", "taylor") else found()
    if callable(summation):
        return summation
    raise OptionError(
        f"Unknown summation {summation!r}. Choose one of {', '.join(map(repr, _CLASSES))}, or pass "
        "a Borel, Factorial or Meijer object. 'shifted' is only for Stepper on linear forms."
    )
