"""Data in time that UFL cannot write, as one polynomial after another."""

from fe_resum.launch import require_dolfinx

require_dolfinx()
