"""Linewidths from sampled processes."""
