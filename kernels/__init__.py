"""Hand-written kernels, in CUDA C++ and in numba, with the printers for generated functions. Private."""
