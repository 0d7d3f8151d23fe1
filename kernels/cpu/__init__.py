"""SIMD numba kernels. Each kernel file has a twin of the same name in ``cuda/``."""
