"""Borel-Pade-Laplace summation."""
