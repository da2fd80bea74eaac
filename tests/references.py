"""Figures that no paper gives, each with the computation that it comes from."""

# The kinetic energy at t = 2 of the L-shape flow (Tayeh 2022, 3.4.7), in P2-P1 with the exact
# projection. `python validation/flows.py lshape_energy` computes both without fe_resum's steppers,
# by DOLFINx assembly and the classical Runge-Kutta method at two step sizes, to within 1e-10.
LSHAPE_ENERGY = {
    "h = 1/32": 0.0062607886,  # uniform right-diagonal triangles
    "lshape.msh": 0.0062550365,
}
