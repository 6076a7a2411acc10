"""Files to tensors and back, one module a format."""
