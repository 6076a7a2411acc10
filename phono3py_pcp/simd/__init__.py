"""Explicit vectors for numba, and the cache of compiled kernels. No physics."""
