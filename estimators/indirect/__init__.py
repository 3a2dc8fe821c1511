"""Approximate estimators, and the indirect inference that corrects them by simulation."""
