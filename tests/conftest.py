import gc
import os
import tempfile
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


@pytest.fixture(autouse=True, scope="session")
def _mesh_cache_of_shared_fixtures(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPINDOCTOR_FX_MESH_CACHE", str(tmp_path_factory.mktemp("meshes")))
        yield


@pytest.fixture(autouse=True)
def mesh_cache(_mesh_cache_of_shared_fixtures):
    """Each test starts without meshes, and keeps none in the user's cache. Forms stay cached."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPINDOCTOR_FX_MESH_CACHE", folder)
        yield Path(folder)


@pytest.fixture(autouse=True, scope="module")
def _collect_garbage():
    yield
    gc.collect()
