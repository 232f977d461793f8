"""The first stage of a debiased forest: a spline model that takes what trees are slow to learn."""
