"""Steps of a linear form on a rational Krylov basis."""
