"""One run from top to bottom, in `run`, and what leads up to it."""
