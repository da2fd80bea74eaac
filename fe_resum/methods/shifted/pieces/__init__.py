"""The solution on a given basis: the small projected systems, and their errors."""
