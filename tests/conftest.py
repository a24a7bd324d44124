import os
from pathlib import Path

import jax
import pytest

SHARED_DATA = Path(os.environ.get("JAXBRIDGE_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the public data sets are not in the repository; set JAXBRIDGE_DATA to their folder")
    return SHARED_DATA


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param
