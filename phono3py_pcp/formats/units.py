"""The units of other codes."""

BOHR = 0.529177210544  # Å, CODATA 2022
RYDBERG = 13.605693122990  # eV
