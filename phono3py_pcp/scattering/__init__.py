"""Model and phonon arrays to scattering rates. Knows no phono3py."""
