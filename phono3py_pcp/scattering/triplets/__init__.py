"""Three-phonon linewidths: the fused sum over triplets."""
