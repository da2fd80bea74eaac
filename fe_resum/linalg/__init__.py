"""Matrices and solvers that know nothing of forms or time."""
