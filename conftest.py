"""Settings for the tests and the doctests, made before NumPy is imported."""

import os

os.environ.setdefault("MPLBACKEND", "Agg")
# The matrices are small and the tests run in parallel, so BLAS threads only get in the way.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
