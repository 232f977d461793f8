"""Pure array functions from tree predictions to variances. Nothing here knows of trees."""
