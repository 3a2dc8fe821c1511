"""An offset so wide that a few rows hold all the information where the search starts."""

import numpy as np
import pandas as pd
import pytest

import panelcube as pc


def sample(seed):
    rng = np.random.default_rng(seed)
    x, z, u = rng.normal(size=(3, 300))
    return pd.DataFrame({"x": x, "z": z, "u": u, "y": rng.poisson(np.exp(0.3 * x))})


@pytest.mark.parametrize("scale", [1, 3, 30])
@pytest.mark.parametrize("seed", range(5))
def test_the_score_is_zero_in_every_regressor(seed, scale):
    data = sample(seed).assign(offset=lambda d: scale * np.exp(d.u))
    result = pc.fit("y ~ x + z", data, family="poisson", offset="offset")
    design = data.assign(Intercept=1.0)[["Intercept", "x", "z"]]
    mean = np.exp(design @ result.params + data.offset)
    np.testing.assert_allclose(design.T @ (data.y - mean), 0, atol=1e-5)


@pytest.mark.parametrize("slope", [40, 1e4])
def test_an_offset_that_a_regressor_undoes(slope):
    data = sample(0).assign(offset=lambda d: slope * d.x)
    plain = pc.fit("y ~ x + z", data, family="poisson")
    with pytest.warns(pc.DataWarning, match="Dropped 'I.x . z.': it is collinear"):
        result = pc.fit("y ~ x + z + I(x + z)", data, family="poisson", offset="offset")
    np.testing.assert_allclose(result.params + np.array([0, slope, 0]), plain.params, atol=1e-7)
    np.testing.assert_allclose(result.bse, plain.bse, rtol=1e-5)
