import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from support.panels import YOGURT, fit

import panelcube as pc


def test_names_and_values_follow_statsmodels(yogurt):
    result = pc.fit("dannon ~ price + featured", yogurt)
    expected = smf.logit("dannon ~ price + featured", yogurt).fit(disp=0)
    assert result.method == "pooled"
    for name in ("params", "bse", "tvalues", "pvalues"):
        assert getattr(result, name).index.equals(expected.params.index)
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), rtol=1e-5)
    np.testing.assert_allclose(result.cov_params(), expected.cov_params(), rtol=1e-6)
    np.testing.assert_allclose(result.conf_int(0.1), expected.conf_int(0.1), rtol=1e-6)
    assert result.tidy(0.1)["upper"].equals(result.conf_int(0.1)[1])


def test_a_result_is_immutable_and_can_be_pickled(yogurt):
    result = fit(yogurt, "qe-equal", YOGURT)
    before = result.tidy()
    with pytest.raises(AttributeError):
        result.llf = 0
    params, covariance = result.params, result.cov_params()
    params[:], covariance[:] = 0, 0
    assert result.tidy().equals(before)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def test_the_summary_says_what_was_used(yogurt):
    summary = fit(yogurt, "pcml", YOGURT).summary()
    for fact in ("904 rows of 49 units", "two-step", "99 rows without lag(dannon)", "785 rows"):
        assert fact in summary
    assert len(yogurt) == 904 + 99 + 785
