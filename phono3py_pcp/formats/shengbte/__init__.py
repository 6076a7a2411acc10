"""The files of ShengBTE and FourPhonon."""
