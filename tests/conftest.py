import gc
import os
from pathlib import Path

import pytest

# The tests run side by side, one to a core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def data():
    """The folder with other people's files: neuron meshes and SpinDoctor's inputs and outputs."""
    folder = os.environ.get("SPINDOCTOR_FX_DATA")
    if not folder:
        pytest.skip("SPINDOCTOR_FX_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(autouse=True, scope="module")
def _collect_garbage():
    yield
    gc.collect()
