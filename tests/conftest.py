import os
import shlex
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from hypothesis import settings

import panelcube as pc
from panelcube.cli import main
from panelcube.estimators.numerics import jit
from panelcube.storage.datasets import DATASETS

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_prefect(tmp_path_factory):
    """Keep tests, and the processes they start, away from the developer's own Prefect."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("PREFECT_")]:
            patch.delenv(name)
        home = tmp_path_factory.mktemp("prefect")
        patch.setenv("PREFECT_HOME", str(home))
        patch.setenv("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
        patch.setenv("DO_NOT_TRACK", "1")
        yield home


@pytest.fixture
def yogurt():
    return pc.load_dataset("yogurt")


@pytest.fixture(scope="session")
def dataset():
    """Load a bundled data set, or one that may not be redistributed."""

    def load(name):
        if name in DATASETS:
            return pc.load_dataset(name)
        folder = os.environ.get("PANELCUBE_REFERENCE_DATA")
        if not folder:
            pytest.skip(f"{name}.csv is not bundled, and PANELCUBE_REFERENCE_DATA is not set")
        return pd.read_csv(Path(folder, f"{name}.csv"))

    return load


@pytest.fixture(scope="session", autouse=True)
def quiet_compiler():
    """Which test is the first to compile depends on the cache, so none of them hears of it."""
    jit.ANNOUNCER.said = True


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def call(line):
        monkeypatch.setattr(sys, "argv", ["panelcube", *shlex.split(line)])
        with warnings.catch_warnings(action="always"), pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code, out=out, err=err)

    return call
