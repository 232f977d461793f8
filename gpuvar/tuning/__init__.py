"""`tune=True`: choosing the features to try and the size of leaves, on held-out rows."""
