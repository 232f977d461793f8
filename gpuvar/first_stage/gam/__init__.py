"""A generalised additive model (GAM) with interactions: its terms, its fit and its kernels."""
