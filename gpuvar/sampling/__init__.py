"""Matched groups as index tensors, on either array library."""
