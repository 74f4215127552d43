import gc
import io
import os
import sys
from pathlib import Path

import pytest

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", MPLBACKEND="Agg")
# The test workers share the cores, and idle OpenMP threads spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")


# The tests of the pages themselves. Others build every figure too, but do not wait for its pixels.
DRAWING = ("report", "warn", "studies", "test_papers.py", "test_power_mean.py")


def pytest_collection_finish():
    # Otherwise each full collection of garbage walks through all of torch and Lightning.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="module", autouse=True)
def blank_pictures(request):
    from matplotlib.figure import Figure

    from exframe.report import page

    with pytest.MonkeyPatch.context() as patch:
        if not set(DRAWING) & set(request.path.parts[-2:]):
            Figure(figsize=(1, 1)).savefig(blank := io.BytesIO(), format="png")
            patch.setattr(page, "png", lambda figure: blank.getvalue())
        yield


@pytest.fixture(autouse=True)
def own_imports(tmp_path_factory):
    """What a test imports from its temporary folder is gone afterwards, so that two tests may use one name."""
    path, known = list(sys.path), set(sys.modules)
    temporary = str(tmp_path_factory.getbasetemp())
    yield
    sys.path[:] = path
    for name in set(sys.modules) - known:
        if str(getattr(getattr(sys.modules[name], "__spec__", None), "origin", "")).startswith(temporary):
            del sys.modules[name]


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("EXFRAME_TEST_DATA")
    if not folder:
        pytest.skip("EXFRAME_TEST_DATA does not name the folder of real data")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EXFRAME_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield
