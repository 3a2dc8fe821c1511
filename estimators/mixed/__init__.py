"""Models with normal random effects, by maximum likelihood."""
