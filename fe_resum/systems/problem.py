"""What a user has stated, checked for its types but not yet analysed."""

from dataclasses import dataclass

import ufl
from dolfinx import fem

from fe_resum.assembly.dofs.conditions import Conditions
from fe_resum.assembly.form_matrix import CompileOptions
from fe_resum.control.options import StepOptions
from fe_resum.data.pieces import DataInTime
from fe_resum.forms.fields import Fields
from fe_resum.linalg.solver import SolverSettings


@dataclass(frozen=True)
class Problem:
    """A system is built from this.

    Attributes:
        form: As `Fields.residual` gives it.
        data: This system's own.
        needs_series: Whether the user has asked for a method that cannot do without.
    """

    form: ufl.Form
    fields: Fields
    t: fem.Constant
    bcs: Conditions
    data: DataInTime
    steps: StepOptions
    solver: SolverSettings
    compiler: CompileOptions
    needs_series: bool
