"""cuML chooses the splits of each tree, and nvForest scores the trees."""
