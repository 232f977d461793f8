"""Prediction intervals, which cover a new observation."""
