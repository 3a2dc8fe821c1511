"""A user's own design and estimator, which are plain Python functions."""
