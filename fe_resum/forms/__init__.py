"""Symbolic work on UFL. Nothing here assembles or solves."""

from fe_resum.launch import require_dolfinx

require_dolfinx()
