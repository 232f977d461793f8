"""Interchangeable ways to grow and score trees."""
