"""Tensor to PCP model. Importing `fitter` imports torch."""
