"""Comparing two fits: whether they share their observations, and one is a case of the other."""
