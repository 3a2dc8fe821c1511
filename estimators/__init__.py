"""Formulas, prepared data, kernels and results: all that it takes to fit one model."""
