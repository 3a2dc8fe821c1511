"""A large fit shares its work among threads, and gives the same bits with any number of them."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client
from support.mixed import allow_inexact, drawn
from threadpoolctl import threadpool_info, threadpool_limits

import panelcube as pc
from panelcube.estimators.conditional import hk
from panelcube.estimators.numerics import threads

PANEL = {"unit": "id", "time": "t"}


@pytest.fixture(scope="module")
def large():
    data = drawn("dynamic-logit", units=12_000, periods=8)
    return data.assign(half=data.t // 5)


@pytest.fixture
def workers(monkeypatch):
    """The threads that were handed some work. The first waits until a second has come."""
    seen, original, company = set(), threads.each, threading.Event()

    def spy(work, parts):
        def noted(part):
            seen.add(threading.get_ident())
            if len(seen) > 1:
                company.set()
            if len(parts) > 1 and threads._default() == 1 and team > 1:
                company.wait(10)
            return work(part)

        team = threads._default()
        return original(noted, parts)

    monkeypatch.setattr(threads, "each", spy)
    return seen


@pytest.mark.parametrize(
    ("formula", "method", "options"),
    [
        ("y ~ x", "pooled", {"vcov": "robust"}),
        ("y ~ x + lag(y)", "pcml", PANEL),
        ("y ~ x", "fe", PANEL | {"time_effects": True}),
        ("y ~ x + lag(y)", "mml", PANEL),
        ("y ~ x + (1|id)", "agq", {"nodes": 5, "vcov": "robust"}),
        ("y ~ x + (1|id/half)", "laplace", {}),
    ],
)
@allow_inexact
def test_the_number_of_threads_changes_no_bit(large, workers, formula, method, options):
    alone = pc.fit(formula, large, method, threads=1, **options)
    assert len(workers) == 1
    shared = pc.fit(formula, large, method, threads=3, **options)
    assert len(workers) > 1
    assert shared.llf == alone.llf
    np.testing.assert_array_equal(shared.params, alone.params)
    np.testing.assert_array_equal(shared.cov_params(), alone.cov_params())


@pytest.mark.parametrize("method", ["cml", "fe"])
def test_the_parts_of_a_large_panel_add_up_to_the_whole(method):
    small = drawn("static-logit", units=300, periods=7).assign(w=60)
    copies = small.loc[np.tile(small.index, 60)]
    copies["id"] += 1000 * np.repeat(np.arange(60), len(small))
    weighted = pc.fit("y ~ x", small, method, weights="w", weight_type="frequency", **PANEL)
    repeated = pc.fit("y ~ x", copies, method, **PANEL)
    np.testing.assert_allclose(repeated.tidy().iloc[:, :2], weighted.tidy().iloc[:, :2], 1e-10)
    assert repeated.llf == pytest.approx(weighted.llf, rel=1e-12)


def test_pairs_in_batches_give_the_fit_of_all_at_once(monkeypatch):
    data = drawn("dynamic-logit", units=100, periods=9)
    whole = pc.fit("y ~ x + lag(y)", data, "hk", **PANEL)
    monkeypatch.setattr(hk, "_MOST_NUMBERS", 50)
    np.testing.assert_allclose(pc.fit("y ~ x + lag(y)", data, "hk", **PANEL).tidy(), whole.tidy())


@pytest.mark.parametrize("bad", [0, -1, 1.5, "many", True])
def test_threads_must_be_a_count(yogurt, bad):
    with pytest.raises(pc.InputError, match="'threads'"):
        pc.fit("dannon ~ price", yogurt, threads=bad)


def test_the_first_error_in_any_thread_reaches_the_caller():
    with threads.using(3), pytest.raises(KeyError, match="40"):
        threads.each(dict.fromkeys(range(40)).__getitem__, range(100))


def test_a_dask_task_uses_one_thread():
    options = {"n_workers": 1, "processes": False, "dashboard_address": None, "host": "127.0.0.1"}
    with Client(**options, protocol="tcp") as client:
        assert client.submit(threads._default).result() == 1


def test_fits_side_by_side_agree_and_restore_the_threads_of_blas(yogurt):
    def fit(_):
        return pc.fit("dannon ~ price + lag(dannon)", yogurt, "pcml", **PANEL).params.tolist()

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        assert list(pool.map(fit, range(12))) == [fit(0)] * 12
        assert {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"} == {2}
