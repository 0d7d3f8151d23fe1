"""Raw CUDA C++ kernels. Each file has a twin of the same name in ``cpu/``."""
