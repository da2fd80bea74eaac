"""Taylor-mode arithmetic on arrays."""
