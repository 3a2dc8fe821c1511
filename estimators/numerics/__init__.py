"""Numerical tools that every kind of model shares."""
