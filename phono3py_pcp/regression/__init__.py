"""Snapshots of displacements and forces to force constants."""
