"""GMRES with multigrid, for matrices whose factors would cost too much.

Indefinite matrices, curl-curl problems and nearly incompressible solids may defeat it. A factor
then takes over, which on a large 3D mesh may not fit into memory.
"""
