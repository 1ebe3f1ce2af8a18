"""Runs the CUDA path with no GPU: the real kernels on fibers, behind a strict stand-in for CuPy."""
