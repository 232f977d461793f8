"""Planning, growing and scoring an ensemble of any kernel, on encoded matrices."""
