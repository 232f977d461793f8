"""Running blocks of groups on threads or on a Dask cluster, and merging what they give."""
