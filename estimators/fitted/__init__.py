"""What follows from a fit: unit effects, predictions, partial effects and simulated outcomes."""
