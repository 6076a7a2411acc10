"""Linewidths of any order from sampled processes.

A sample is a tuple of n wave vectors that sum to a lattice vector, the first being the mode's.
On it lie a few *draws*: choices of a band for each of the n - 2 middle phonons. A draw leaves a
matrix between the mode and the last phonon, so it serves all modes of the grid point and all bands
of the last phonon at once. A vertex gives |V|² of those processes, and a shell adds them up.
"""
