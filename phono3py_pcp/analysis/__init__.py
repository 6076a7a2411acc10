"""Comparison, extrapolation, diagnostics and plots."""
