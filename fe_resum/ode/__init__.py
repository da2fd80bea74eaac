"""The method for SciPy's `solve_ivp`."""
