"""A form as the equation that a method sees."""

from fe_resum.launch import require_dolfinx

require_dolfinx()
