"""From NumPy code to a graph of operations."""
