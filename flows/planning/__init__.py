"""Checking a study against its source of samples, and drafting the work."""
