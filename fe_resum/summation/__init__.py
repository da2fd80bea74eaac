"""Summations: each turns the terms of a series into a function."""
