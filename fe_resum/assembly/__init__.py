"""Numbers on the mesh: matrices, quadrature points and boundary values."""

from fe_resum.launch import require_dolfinx

require_dolfinx()
