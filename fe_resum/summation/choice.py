"""Turns a `summation=` argument into a summation."""

from fe_resum.errors import OptionError
from fe_resum.summation.borel.summation import Borel
from fe_resum.summation.factorial import Factorial
from fe_resum.summation.meijer.summation import Meijer
from fe_resum.summation.pade import PadeSum
from fe_resum.summation.protocol import Summation
from fe_resum.summation.taylor import TaylorSum

SUMMATIONS: dict[str, Summation] = {
    "pade": PadeSum,
    "taylor": TaylorSum,
    "borel": Borel(),
    "factorial": Factorial(),
    "meijer": Meijer(),
}


def choose_summation(summation: str | Summation) -> Summation:
    """The summation with the given name, or the option object itself."""
    if isinstance(summation, str):
        if summation in SUMMATIONS:
            return SUMMATIONS[summation]
        if summation == "shifted":
            raise OptionError(
                "summation='shifted' needs the matrices of a linear form, so only Stepper takes "
                "it. Use 'pade' here."
            )
    elif callable(summation) and summation not in (Borel, Factorial, Meijer):
        return summation
    raise OptionError(
        f"Unknown summation {summation!r}. Choose one of {', '.join(map(repr, SUMMATIONS))}, or "
        "pass Borel(), Factorial() or Meijer() with options. 'shifted' is only for Stepper on "
        "linear forms."
    )
