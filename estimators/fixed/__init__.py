"""Likelihoods with one intercept for each unit, and corrections of their bias."""
