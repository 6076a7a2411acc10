"""The files of ALAMODE."""
