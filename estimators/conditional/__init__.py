"""Likelihoods that remove the unit effects by conditioning on each total."""
