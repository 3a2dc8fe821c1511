import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

import panelcube as pc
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
