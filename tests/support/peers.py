"""statsmodels' names for our families."""

import statsmodels.api as sm

LINKS = sm.families.links
FAMILIES = {
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(LINKS.Probit()),
    "cloglog": sm.families.Binomial(LINKS.CLogLog()),
    "poisson": sm.families.Poisson(),
}
