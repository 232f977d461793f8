"""Thin scikit-learn classes over an ensemble."""
