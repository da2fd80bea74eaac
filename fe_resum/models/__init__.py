"""Ready-made equations."""

from fe_resum.launch import require_dolfinx

require_dolfinx()
