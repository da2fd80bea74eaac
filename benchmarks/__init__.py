"""Speed and memory against other time steppers: `python -m benchmarks --help`."""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import fe_resum  # noqa: F401  (loads MPI before DOLFINx)
