"""Published figures: the tables that ship with the package, and comparing a cube with any table."""

_BEE = (
    "Bee, Espa, Giuliani and Santi (2016), A Cross-Entropy Approach to the Estimation of "
    "Generalised Linear Multilevel Models"
)
_BRINCH = "Brinch (2008), Simulated Maximum Likelihood using Tilted Importance Sampling"
_VALENTINI = (
    "Valentini, Three Essays on the Conditional Inference Approach for Binary Panel Data Models"
)

TABLES = {
    "bee-correlated": f"{_BEE}, Tables SM.13 to SM.20",
    "bee-cross-entropy": f"{_BEE}, Tables SM.36 to SM.50",
    "bee-logit": f"{_BEE}, Tables SM.1 to SM.5",
    "bee-poisson": f"{_BEE}, Tables SM.7 to SM.11",
    "bee-smoothing": f"{_BEE}, Tables SM.30 to SM.34",
    "brinch-boat-race": f"{_BRINCH}, section 5.3.2",
    "brinch-probit-intercept": f"{_BRINCH}, Table 8",
    "brinch-probit-nested": f"{_BRINCH}, Table 9",
    "brinch-probit-slopes": f"{_BRINCH}, Table 10",
    "brinch-salamander": f"{_BRINCH}, Tables 1 to 7",
    "calzolari-random-effects-logit": "Calzolari, Mealli and Rampichini (2001), Alternative "
    "Simulation-Based Estimators of Logit Models with Random Effects",
    "tosetti-sector-probit": "Tosetti and Vinciotti (2018), A computationally efficient correlated "
    "mixed Probit, Table 3",
    "valentini-dynamic-logit": f"{_VALENTINI}, Tables 1.1 and 1.2",
    "valentini-state-dependence": f"{_VALENTINI}, Table 1.3",
    "valentini-yogurt": f"{_VALENTINI}, Table 3.2",
}
"""Whom to credit for each CSV file in this folder."""
