"""The first stage: a cross-fitted GAM, and the model that stacks it with a forest."""
