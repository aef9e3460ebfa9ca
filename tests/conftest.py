import os
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from hypothesis import HealthCheck, settings
from support import SYSTEMS
from toys import toy

from export import target, writer
from runtime import Controller
from train import checkpoint

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def common(tmp_path_factory):
    """A folder that all test processes share, with the cache of compiled code in it."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("STEP_MPPI_CACHE", str(folder / "cache"))
        yield folder


@pytest.fixture(scope="session")
def bundles(common):
    """A shipped policy's bundle, exported on first use."""

    def get(name):
        folder = common / f"{name}-bundle"
        with FileLock(common / f"{name}.lock"):
            if not folder.exists():
                writer.export(checkpoint.load(f"pretrained:{name}"), target.load("cpu"), folder)
        return folder

    return get


@pytest.fixture(scope="session")
def toy_bundles(common):
    """The bundle of a problem in toys.py, exported on first use."""

    def get(kind):
        folder = common / f"{kind.__name__}-toy"
        with FileLock(common / f"{kind.__name__}.lock"):
            if not folder.exists():
                writer.export(toy(kind), target.load("cpu"), folder)
        return folder

    return get


@pytest.fixture(params=SYSTEMS)
def system(request):
    return request.param


@pytest.fixture
def car_bundle(bundles):
    return bundles("vehicle")


@pytest.fixture
def controller(car_bundle):
    return Controller.load(car_bundle, "native")


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("STEP_MPPI_TEST_DATA")
    if not folder:
        pytest.skip("needs third-party files: set STEP_MPPI_TEST_DATA (see CONTRIBUTING.md)")
    return Path(folder)
