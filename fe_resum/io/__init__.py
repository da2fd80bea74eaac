"""Meshes, checkpoints and pictures."""

from fe_resum.launch import require_dolfinx

require_dolfinx()
