"""GMRES with multigrid, for matrices whose factors would cost too much."""
