"""Ready-made equations: Navier-Stokes, level sets and reduced models."""
