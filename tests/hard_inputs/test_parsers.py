"""Any text, as a formula or as a study, gives a result or an ``InputError``."""

import contextlib
import json
import tomllib

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.panels import random_panel
from support.studies import SMALL

import panelcube as pc
from panelcube.estimators.model import specify
from panelcube.flows.plan import Plan, make_plan
from panelcube.flows.study import load_study

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::SyntaxWarning")

DATA = random_panel(41, units=20).assign(colour=lambda d: (d["count"] % 3).map("rgb".__getitem__))
PIECES = ["x", "z", "y", "id", "t", "colour", "lag(", "C(", "log(", "I(", "poly(", "ar1(", "(1|"]
PIECES += [*"()+-*:/^|~`,.012' {}[]=%>\\\n"]
atoms = st.sampled_from(["x", "X", "z", "y", "t", "id", "colour", "0", "1", "2.5", "'r'", "`x`"])
FORMS = ["{} + {}", "{} - {}", "{}:{}", "{} * {}", "{}/{}", "({})^{}", "({}|{})", "({}||{})"]
FORMS += ["C({})", "lag({})", "lag({}, {})", "log({})", "I({} > {})", "poly({}, {})", "rw({})"]
expressions = st.recursive(
    atoms,
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=5,
)


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=8).map("".join) | expressions)
def test_any_right_hand_side(terms):
    with contextlib.suppress(pc.InputError):
        method = "laplace" if "|" in terms or "rw" in terms else "lpm"
        assert pc.fit(f"y ~ {terms}", DATA, method, unit="id", time="t").summary()


@settings(max_examples=100)
@given(st.text(), st.text())
@example("y", "I(\0)")
@example("y", "\ud800")
@example("y", "I(" + "-" * 9000 + "x)")
def test_any_characters_in_a_formula(left, right):
    with contextlib.suppress(pc.InputError):
        assert specify(f"{left}~{right}", None, {}).request.formula.outcome


RESAMPLING = {
    "replications": 2,
    "source": {"data": "cbpp", "resample": "bootstrap", "formula": "size ~ period", "unit": "herd"},
    "estimators": {"a": {"method": "pooled", "family": "poisson"}},
}
KEYS = ["replications", "seed", "description", "design", "data", "resample", "formula", "method"]
KEYS += ["unit", "time", "units", "gamma", "vcov", "cluster", "sheet", "missing", "subpanels", ""]
KEYS += ["source", "grid", "estimators", "published", "limits", "static", "a"]
WORDS = ["", "pcml", "dynamic-logit", "cbpp", "jackknife", "y ~ x", "id", "robust", "~x", ":", "\0"]
values = st.recursive(
    st.sampled_from([*WORDS, -1, 0, 2, 10**30, 0.5, 1e308, float("nan"), True]),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=2)
    ),
    max_leaves=3,
)


def tables(study):
    yield study
    for value in study.values():
        if isinstance(value, dict):
            yield from tables(value)


@settings(max_examples=300)
@given(st.sampled_from([tomllib.loads(SMALL) | {"grid": {"gamma": [0]}}, RESAMPLING]), st.data())
def test_any_value_under_any_key_of_a_study(original, choices):
    study = json.loads(json.dumps(original))
    table = choices.draw(st.sampled_from(list(tables(study))))
    table[choices.draw(st.sampled_from(list(table)) | st.sampled_from(KEYS))] = choices.draw(values)
    with contextlib.suppress(pc.InputError):
        assert isinstance(make_plan(load_study(study)), Plan)


@settings(max_examples=150)
@given(
    st.integers(0, len(SMALL)),
    st.integers(0, 12),
    st.binary(max_size=4) | st.text("[]{}=\"'.,\n#ab-", max_size=4).map(str.encode),
)
@example(0, 0, b"a = " + b"[" * 5000)
@example(0, 0, b"a = " + b"9" * 5000)
@example(0, 0, b"\xff\xfe\x00")
def test_any_bytes_in_a_study_file(tmp_path_factory, start, length, inserted):
    path, raw = tmp_path_factory.getbasetemp() / "any.toml", SMALL.encode()
    path.write_bytes(raw[:start] + inserted + raw[start + length :])
    with contextlib.suppress(pc.InputError):
        assert isinstance(make_plan(load_study(path)), Plan)
