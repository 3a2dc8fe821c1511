"""Models without unobserved heterogeneity."""
