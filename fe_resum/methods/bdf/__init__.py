"""The implicit step: backward differentiation formulas of orders 1 to 5."""
