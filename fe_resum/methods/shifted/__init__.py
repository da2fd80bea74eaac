"""Steps of a linear form on a rational Krylov basis.

For `M u' + K u = f`, Taylor terms are powers of `M^-1 K`, which grow as the mesh is refined. Powers
of `(M + g K)^-1 M`, with a shift `g`, do not, so the number of solves is the same on any mesh.
These terms are made orthogonal, the equation is projected on them, and the small system is solved
exactly. Terms are added until its error is within tolerance.

Travelling waves and pure transport gain little: nothing damps their fast modes, so the basis must
resolve them all.
"""
