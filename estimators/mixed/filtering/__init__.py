"""The exact likelihood of an autoregression or a random walk, by a filter on a grid."""
