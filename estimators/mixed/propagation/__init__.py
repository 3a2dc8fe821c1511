"""Expectation propagation for any layout of effects, its corrections, and its check by sampling."""
