"""Divergence-free wavelets on the unit square and cube (Kadri-Harouna and Perrier 2013)."""

from fe_resum.wavelets.basis import CurlBasis
from fe_resum.wavelets.flow import navier_stokes

__all__ = ["CurlBasis", "navier_stokes"]
