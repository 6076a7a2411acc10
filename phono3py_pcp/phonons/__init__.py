"""The mesh, its symmetry and its tetrahedra."""
