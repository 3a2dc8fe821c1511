"""Figures from other packages; each case names its source."""

import json
from pathlib import Path

import pytest
from support.mixed import allow_inexact

import panelcube as pc

CASES = json.loads((Path(__file__).parents[1] / "data" / "reference.json").read_text())


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=[allow_inexact] if "laplace" in case["name"] else [])
        for case in CASES
    ],
    ids=lambda case: case["name"],
)
def test_reference_case(case, dataset):
    result = pc.fit(case["formula"], dataset(case["data"].removesuffix(".csv")), **case["options"])
    assert result.status == "converged"
    for name, value in case["params"].items():
        assert result.params[name] == pytest.approx(value, abs=case["tolerance"])
    for name, value in case.get("se", {}).items():
        assert result.bse[name] == pytest.approx(value, rel=0.01)
    if "llf" in case:
        assert result.llf == pytest.approx(case["llf"], abs=0.01)
