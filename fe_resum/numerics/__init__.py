"""Norms, rounding levels, Chebyshev tools and counters."""
