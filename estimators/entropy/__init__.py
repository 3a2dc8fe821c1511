"""The cross-entropy method of Bee, Espa, Giuliani and Santi (2016)."""
