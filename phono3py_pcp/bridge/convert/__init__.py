"""From phono3py's and phonopy's objects to our values."""
