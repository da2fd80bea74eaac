"""Summation by Meijer G-functions."""
