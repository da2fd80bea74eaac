"""Turns mesh files into arrays of cells and facets, on one rank."""
