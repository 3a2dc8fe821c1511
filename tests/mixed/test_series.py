"""Autoregressions whose likelihoods have several peaks, or peaks on an edge."""

import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA

import panelcube as pc


def series(rng, phi, shape):
    return lfilter([1.0], [1.0, -phi], rng.normal(size=shape))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:The estimate lies on the boundary")
def test_a_negative_phi_is_found(seed):
    """An autoregression plus noise is a special ARMA(1, 1), which has the same maximum here."""
    rng = np.random.default_rng(seed)
    y = series(rng, -0.8, 300) + rng.normal(size=300)
    result = pc.fit("y ~ ar1(t)", {"t": np.arange(300), "y": y}, family="gaussian")
    expected = ARIMA(y, order=(1, 0, 1)).fit()
    assert result.llf == pytest.approx(expected.llf, abs=1e-4)
    assert result.params["phi(ar1)"] == pytest.approx(expected.arparams[0], abs=1e-3)


def test_without_noise_the_residual_is_at_its_boundary():
    rng = np.random.default_rng(0)
    y = lfilter([1.0, 0.3], [1.0, -0.6], rng.normal(size=200))  # smoother than noise could make it
    with pytest.warns(pc.ConvergenceWarning, match=r"sd\(residual\) = 0"):
        result = pc.fit("y ~ ar1(t)", {"t": np.arange(200), "y": y}, family="gaussian")
    expected = ARIMA(y, order=(1, 0, 0)).fit(cov_type="approx")
    assert (result.status, result.llf) == ("boundary", pytest.approx(expected.llf, abs=1e-4))
    np.testing.assert_allclose(result.bse[["Intercept", "phi(ar1)"]], expected.bse[:2], rtol=1e-3)
    lower, upper = result.conf_int(method="profile").loc["sd(residual)"]
    assert lower == 0 and 0.05 < upper < 1


def test_yearly_visits_may_be_coded_in_days():
    rng, (unit, wave) = np.random.default_rng(1), np.indices((80, 8))
    y = series(rng, 0.7, unit.shape) + rng.normal(size=unit.shape)
    table = {"g": unit.ravel(), "y": y.ravel(), "wave": wave.ravel()}
    table["day"] = (365 * wave + rng.integers(-3, 4, wave.shape)).ravel()
    by_wave, by_day = (pc.fit(f"y ~ ar1({t}|g)", table, family="gaussian") for t in ("wave", "day"))
    assert by_day.status == "converged" and by_day.llf == pytest.approx(by_wave.llf, abs=0.5)
    assert by_day.params["phi(ar1)"] ** 365 == pytest.approx(by_wave.params["phi(ar1)"], abs=0.01)
