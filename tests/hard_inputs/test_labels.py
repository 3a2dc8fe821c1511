"""A column's name never decides what its parameter is."""

from functools import cache

import numpy as np
import pytest
from support.cases import cases, every_case
from support.mixed import grouped
from support.panels import random_panel

import panelcube as pc

pytestmark = pytest.mark.filterwarnings("ignore::panelcube.ConvergenceWarning")

NAMES = ["sd(income)", "cor(a,b|g)", "phi(ar1)", "sd(residual)", "sd(rw)", "a|b,c", "k[T.2]"]


def assert_same_numbers(one, other):
    np.testing.assert_allclose(np.array(one, float), np.array(other, float), rtol=1e-7, atol=1e-9)


@every_case
def test_renaming_a_regressor_changes_nothing(case):
    name = np.random.default_rng(list(str(case).encode())).choice(NAMES)
    renamed = case.fit(case.data.rename(columns={"z": name}), f"x + `{name}`")
    assert list(renamed.params.index) == [n.replace("z", name) for n in case.clean.params.index]
    assert_same_numbers(renamed.tidy(), case.clean.tidy())


@cache
def all_that_follows(slope, group):
    table = grouped(5, schools=8, classes=2, pupils=5).rename(columns={"x": slope, "school": group})
    fixed = f"count ~ 0 + `{slope}`"
    full, restricted = (
        pc.fit(f"{fixed} + (0 + {effects}|`{group}`)", table, "laplace", family="poisson")
        for effects in (f"`{slope}` + w", "w")
    )
    test = full.lr_test(restricted)
    intervals = full.conf_int(0.5, method="profile")
    effects = full.partial_effects()[["estimate", "se"]]
    return full.tidy(), intervals, effects, full.predict(table), [test.statistic, test.pvalue]


@pytest.mark.parametrize("name", [*NAMES, "rho", "lag(y)", "mean(x)", "lag(x, 1)", "Intercept"])
def test_all_that_follows_a_mixed_fit_is_the_same_under_any_name(name):
    pairs = zip(all_that_follows(name, f"{name}|,"), all_that_follows("x", "g"), strict=True)
    for one, other in pairs:
        assert_same_numbers(one, other)


@pytest.mark.parametrize(
    ("name", "terms", "method", "options"),
    [
        ("Intercept", "x", "pooled", {}),
        ("1", "x", "pooled", {}),
        ("I(x * x)", "I(x*x)", "pooled", {}),
        ("lag(y)", "x + lag(y)", "pooled", {}),
        ("sd(1|id)", "x + (1|id)", "laplace", {}),
        ("sd(1|id)", "x + (1|id)", "ep", {}),
        ("sd(1|id)", "x + (1|id)", "lpm", {}),
        ("sd(residual)", "x + (1|id)", "laplace", {"family": "gaussian"}),
        ("phi(ar1)", "x + ar1(t)", "laplace", {}),
        ("mean(x)", "x + (1|id)", "laplace", {"correlated": "mundlak"}),
        ("initial(y)", "x + lag(y) + (1|id)", "laplace", {"initial": "wooldridge"}),
        ("initial(x)", "x + lag(y) + (1|id)", "laplace", {"initial": "heckman"}),
        ("effect", "x + lag(y) + (1|id)", "laplace", {"initial": "heckman"}),
        ("last(x)", "x + lag(y)", "qe-extended", {}),
        ("rho", "x", "selection", {"selection": "s ~ x + m"}),
        ("mean(x)", "x", "selection-cre", {"selection": "s ~ x + m"}),
        ("Intercept", "x", "selection-cre", {"selection": "s ~ x + m"}),
    ],
)
def test_two_parameters_never_share_a_label(name, terms, method, options):
    data = random_panel(3, units=40, lengths=(6, 8)).rename(columns={"z": name})
    with pytest.raises(pc.InputError, match="Rename the column"):
        pc.fit(f"y ~ `{name}` + {terms}", data, method, unit="id", time="t", **options)


@cases(lambda case: (case.has_unit_effects and not case.dynamic) or case.method in ("cml", "fe"))
def test_beside_unit_effects_a_regressor_may_be_named_intercept(case):
    renamed = case.fit(case.data.rename(columns={"z": "Intercept"}), "x + Intercept")
    assert_same_numbers(renamed.tidy(), case.clean.tidy())


def test_a_regressor_named_intercept_is_blamed_for_its_separation():
    data = {"Intercept": np.arange(-4.5, 5), "y": np.arange(10) > 4}
    assert "perfectly by 'Intercept'" in " ".join(
        pc.fit("y ~ 0 + Intercept", data).summary().split()
    )


def test_a_regressor_with_brackets_in_its_name_can_be_matched_exactly():
    data = random_panel(3, units=300, lengths=(6, 8))
    data["z"] = np.round(data.z)
    plain, odd = (
        pc.fit(
            f"y ~ x + `{name}` + lag(y)",
            data.rename(columns={"z": name}),
            "hk",
            unit="id",
            time="t",
            discrete=(name,),
        )
        for name in ("z", "z[1]")
    )
    assert_same_numbers(odd.tidy(), plain.tidy())
