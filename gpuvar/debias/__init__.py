"""`debias=True`: splines take what trees are slow to learn, and a forest corrects them."""
