"""A fitted ensemble of any kernel, on encoded matrices: its plan, statistics and variances."""
