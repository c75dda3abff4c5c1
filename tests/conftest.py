import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder that holds `data/` and `phantom/`, which are too large to ship."""
    folder = os.environ.get("RETINOBIDS_TEST_DATA")
    if not folder or not (Path(folder) / "data").is_dir():
        pytest.skip("RETINOBIDS_TEST_DATA does not name the folder of measured data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def cluster():
    """The throwaway Slurm of scripts/with-slurm.sh; tests never submit to anyone's real one."""
    if not os.environ.get("RETINOBIDS_TEST_SLURM"):
        pytest.skip("no test cluster is running; `make test-slurm` starts one")
