"""Threads and MPI ranks that share the grid points of a run. No physics."""
