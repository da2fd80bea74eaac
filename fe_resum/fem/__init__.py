"""From a UFL form to the terms of its series."""

from fe_resum.launch import require_dolfinx

require_dolfinx()
