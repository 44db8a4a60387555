import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of real observations, with radio/ and photon/ in it."""
    folder = os.environ.get("CSI_IMAGING_TEST_DATA")
    if not folder:
        pytest.skip("CSI_IMAGING_TEST_DATA is not set")
    return Path(folder).resolve()
