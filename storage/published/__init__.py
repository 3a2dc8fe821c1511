"""Published figures: the tables that ship with the package, and comparing a cube with any table."""

TABLES = {
    "bee-cross-entropy": "Bee, Espa, Giuliani and Santi (2016), A Cross-Entropy Approach to the "
    "Estimation of Generalised Linear Multilevel Models",
    "brinch-salamander": "Brinch (2008), Simulated Maximum Likelihood using Tilted Importance "
    "Sampling",
    "calzolari-random-effects-logit": "Calzolari, Mealli and Rampichini (2001), Alternative "
    "Simulation-Based Estimators of Logit Models with Random Effects",
    "valentini-dynamic-logit": "Valentini, Three Essays on the Conditional Inference Approach for "
    "Binary Panel Data Models, Tables 1.1 and 1.2",
}
"""Whom to credit for each CSV file in this folder."""
