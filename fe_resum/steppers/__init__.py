"""The objects that the user calls, and the choice of a method for them."""

from fe_resum.launch import require_dolfinx

require_dolfinx()
