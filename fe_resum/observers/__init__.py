"""What reads a solution and never changes it."""

from fe_resum.launch import require_dolfinx

require_dolfinx()
