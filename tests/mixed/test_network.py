"""The penalty, its path, and what users see of the network and of predictions."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn import metrics
from sklearn.covariance import graphical_lasso
from support.mixed import drawn, marginal_of

import panelcube as pc
from panelcube.estimators.network.cells import arrange
from panelcube.estimators.network.criteria import split
from panelcube.estimators.network.lasso import GraphicalLasso
from panelcube.tasks.designs.sectors import sparse_network

SECTORS = "y ~ 0 + x + (0 + C(sector)|region)"


@pytest.fixture(scope="module")
def data():
    return drawn("sector-probit", sectors=8, firms=64, regions=150)


@pytest.fixture(scope="module")
def fit(data):
    return pc.fit(SECTORS, data, "ep", penalty="bic")


@pytest.mark.parametrize("rows", [60, 8])
def test_the_lasso_step_equals_scikit_learns_along_a_warm_path(rows):
    rng, lasso = np.random.default_rng(rows), GraphicalLasso(12)
    root = np.linalg.cholesky(sparse_network(12, 0)[0]) * np.linspace(0.5, 2, 12)[:, None]
    for penalty in (3.0, 0.5, 0.1, 0.3):
        moments = np.cov(root @ rng.normal(size=(12, rows))) + 0.05 * np.eye(12)
        wanted = graphical_lasso(moments, penalty, tol=1e-10, enet_tol=1e-12, max_iter=5000)
        covariance, precision = lasso(moments, penalty)
        np.testing.assert_allclose((covariance, precision), wanted, atol=1e-7)
        np.testing.assert_array_equal(precision == 0, wanted[1] == 0)


@pytest.mark.parametrize(("standardize", "penalty"), [(False, 0.04), (True, 0.15)])
def test_a_penalised_fit_is_the_lasso_of_its_own_effects(standardize, penalty):
    """With so many firms the effects are all but observed."""
    rich = drawn("sector-probit", sectors=5, firms=1000, regions=30, sigma=0.5)
    fit = pc.fit(
        SECTORS, rich.assign(w=3), "ep", weights="w", penalty=penalty, standardize=standardize
    )
    effects = fit.random_effects().pivot(index="level", columns="effect")
    moments = effects.estimate.T @ effects.estimate / 30 + np.diag((effects.se**2).mean())
    scale = np.outer(np.diag(moments), np.diag(moments)) ** (standardize / 2)
    wanted = graphical_lasso(moments.to_numpy() / scale, penalty)[1] / scale
    np.testing.assert_allclose(fit.network().precision, wanted, atol=0.02)


def test_the_penalty_runs_from_independent_effects_to_maximum_likelihood(data):
    independent = pc.fit(SECTORS.replace("|", "||"), data, "ep")
    heavy = pc.fit(SECTORS, data, "ep", penalty=10)
    np.testing.assert_allclose(heavy.params[:9], independent.params, atol=1e-4)
    np.testing.assert_allclose(heavy.bse[:9], independent.bse, rtol=1e-3)
    assert (heavy.params[9:] == 0).all() and heavy.bse[9:].isna().all()
    light, free = pc.fit(SECTORS, data, "ep", penalty=1e-7), pc.fit(SECTORS, data, "ep")
    np.testing.assert_allclose(light.params, free.params, atol=5e-4)
    np.testing.assert_allclose(light.network().precision, free.network().precision, atol=0.02)


def test_bic_picks_the_least_on_the_path_and_finds_the_true_links(data, fit):
    network, truth = fit.network(), np.triu(sparse_network(8, 0)[1], 1) != 0
    path = network.path
    assert path.bic.idxmin() == network.penalty and path.links.iloc[0] == 0
    assert path.llf.is_monotonic_increasing and path.llf[network.penalty] == pytest.approx(fit.llf)
    np.testing.assert_allclose(path.bic, (9 + path.links) * np.log(150) - 2 * path.llf)
    strongest = network.links.head(truth.sum())
    assert truth[strongest.one.astype(int), strongest.other.astype(int)].mean() > 0.75
    alone = pc.fit(SECTORS, data, "ep", penalty=path.index[3]).network()
    np.testing.assert_allclose(fit.network(path.index[3]).precision, alone.precision, atol=0.01)


def test_held_out_prediction_chooses_among_given_penalties(data):
    network = pc.fit(SECTORS, data, "ep", penalty="holdout", penalties="0.02, 2, 0.3").network()
    assert list(network.path.index) == [2, 0.3, 0.02]
    assert network.path.held_out.idxmax() == network.penalty != 2


def test_the_q_function_of_its_bic_equals_plain_integration():
    small = drawn("sector-probit", sectors=2, firms=40, regions=30)
    fit = pc.fit(SECTORS, small, "ep", penalty="q-bic", penalties=[2, 0.05])
    network, path = fit.network(), fit.network().path
    assert path.q_bic.idxmin() == network.penalty
    nodes, weights = np.polynomial.hermite_e.hermegauss(90)
    standard = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    u = standard @ np.linalg.cholesky(network.covariance).T
    q = 15 * np.linalg.slogdet(network.precision)[1]
    for _, rows in small.groupby("region"):
        index = (2 * rows.y.to_numpy() - 1) * (fit.params.x * rows.x.to_numpy() + u[:, rows.sector])
        posterior = np.outer(weights, weights).ravel() * np.exp(norm.logcdf(index).sum(axis=1))
        squared_errors = 1 - index * np.exp(norm.logpdf(index) - norm.logcdf(index))
        squares = (standard**2).sum(axis=1) + squared_errors.sum(axis=1)
        q -= np.average(squares, weights=posterior) / 2  # (3.6)
    wanted = (3 + len(network.links)) * np.log(30) - 2 * q
    assert path.q_bic[network.penalty] == pytest.approx(wanted, abs=0.3)


def test_the_q_function_is_followed_past_its_first_rise(data):
    network = pc.fit(SECTORS, data[data.sector < 4], "ep", penalty="q-bic").network()
    path = network.path
    assert len(path) == 30 and path.q_bic.iloc[1] > path.q_bic.iloc[0]
    assert path.q_bic.idxmin() == network.penalty < path.index[7]


@pytest.mark.filterwarnings("ignore:The estimate lies on the boundary")
def test_a_variance_of_zero_does_not_sway_the_q_function(data):
    few = data[data.sector < 3]
    alike = pd.concat(few[few.region == 0].assign(region=k, sector=3) for k in range(150))
    alike = pd.concat([alike.assign(x=0.0, y=y)[::12] for y in (0, 1)])
    paths = [
        pc.fit(SECTORS, one, "ep", penalty="q-bic", penalties=[2, 1.5, 0.1]).network().path
        for one in (few, pd.concat([few, alike]))
    ]
    np.testing.assert_allclose(*(path.q_bic.diff()[1:] for path in paths), atol=1)


def test_classification_chooses_by_the_held_out_rates_of_both_outcomes(data):
    data = data[data.sector < 4].assign(y=lambda d: d.y * (d.x > -0.2))
    fit = pc.fit(SECTORS, data, "ep", penalty="classification", penalties=[2, 0.3, 0.02], seed=3)
    path = fit.network().path
    assert path.classified.idxmax() == fit.network().penalty
    portfolio = arrange(marginal_of(SECTORS, data, family="probit"))
    test = data.iloc[portfolio.groups.source[split(portfolio, 3)[1]]]
    for penalty, rate in path.classified.items():
        trained = pc.fit(SECTORS, data.drop(test.index), "ep", penalty=penalty)
        above = trained.predict(test) > data.drop(test.index).y.mean()
        assert rate == pytest.approx(metrics.balanced_accuracy_score(test.y, above), abs=1e-9)


@pytest.mark.parametrize(("method", "options"), [("ep", {}), ("em", {"moments": "group-mean"})])
def test_more_sectors_than_regions(method, options):
    wide = drawn("sector-probit", sectors=36, firms=288, regions=20)
    fit = pc.fit(SECTORS, wide, method, penalty=0.4, **options)
    network = fit.network()
    assert len(fit.params) == 37 and abs(fit.params["x"] - 1) < 3 * fit.bse["x"]
    assert 0 < len(network.links) < 200
    np.testing.assert_allclose(network.precision @ network.covariance, np.eye(36), atol=1e-4)


@pytest.mark.parametrize(
    ("sectors", "kind", "message"),
    [(20, pc.DataWarning, "more than twice"), (30, pc.ConvergenceWarning, "Use a larger one")],
)
def test_variances_that_a_small_penalty_inflates_are_pointed_out(sectors, kind, message):
    sparse = drawn("sector-probit", sectors=sectors, firms=60, regions=15)
    with pytest.warns(kind, match=message):
        pc.fit(SECTORS, sparse, "ep", penalty=0.1)


@pytest.mark.filterwarnings("ignore:The estimate lies on the boundary")
def test_a_path_that_ends_before_its_last_penalty_warns():
    sparse = drawn("sector-probit", sectors=30, firms=60, regions=15)
    with pytest.warns(pc.DataWarning, match="0.1 failed, so the path ends after 1 of the 3"):
        fit = pc.fit(SECTORS, sparse, "ep", penalty="bic", penalties=[0.9, 0.1, 0.05])
    assert len(fit.network().path) == 1


def test_partial_correlations_are_those_of_the_residuals(data):
    named = data[data.sector < 3].assign(
        sector=lambda d: d.sector.map(dict(enumerate(["$a", "b$", "c"])))
    )
    network = pc.fit(SECTORS, named, "laplace", family="probit").network()
    assert list(network.covariance) == ["$a", "b$", "c"]
    matrix = network.covariance.to_numpy()
    left = matrix[:2, :2] - np.outer(matrix[2, :2], matrix[2, :2]) / matrix[2, 2]
    wanted = left[0, 1] / np.sqrt(left[0, 0] * left[1, 1])
    assert network.partial_correlations.loc["$a", "b$"] == pytest.approx(wanted)
    figure = network.plot()
    figure.savefig(io.BytesIO())
    assert [text.get_text() for text in figure.axes[0].texts] == ["$a", "b$", "c"]
    assert len(figure.axes[0].patches) == 3


def test_held_out_classification_equals_scikit_learns(data):
    data = data.assign(y=data.y.map({0: "no", 1: "yes"}), x=data.x.round(), w=1 + data.index % 3)
    test = data.sample(frac=0.3, random_state=0)
    fit = pc.fit(SECTORS, data.drop(test.index), "ep", weights="w")
    found, y, predicted = (
        fit.classification(test, threshold=0.4),
        test.y == "yes",
        fit.predict(test),
    )
    weights = {"sample_weight": test.w}
    assert found.auc == pytest.approx(metrics.roc_auc_score(y, predicted, **weights))
    curve = metrics.roc_curve(y, predicted, drop_intermediate=False, **weights)[:2]
    np.testing.assert_allclose(found.roc.to_numpy().T, curve, atol=1e-12)
    table = metrics.confusion_matrix(y, predicted > 0.4, **weights)
    np.testing.assert_array_equal(found.table.iloc[:, :2], table)
    np.testing.assert_array_equal(found.plot().axes[0].lines[1].get_xydata(), found.roc)
    assert found.auc > fit.classification(test, effects="average").auc + 0.05


def test_classification_of_any_binary_fit_and_its_refusals(data):
    fit = pc.fit("y ~ x", data)
    assert fit.classification().threshold == pytest.approx(data.y.mean())
    assert fit.classification().auc == pytest.approx(metrics.roc_auc_score(data.y, data.x))
    for call, message in [
        (lambda: fit.classification(data[data.y == 1]), "both zeros and ones"),
        (lambda: fit.classification(data.drop(columns="y")), "Unknown column 'y'"),
        (lambda: fit.classification(threshold=2), "between 0 and 1"),
        (lambda: pc.fit("y ~ x", data, family="poisson").classification(), "binary outcomes"),
        (fit.network, "for mixed models"),
    ]:
        with pytest.raises(pc.InputError, match=message):
            call()
