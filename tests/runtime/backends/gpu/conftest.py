import json
import os
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path

import pytest
from support import need

from . import fake_cupy, fake_provider, fake_tensorrt


@pytest.fixture
def install(monkeypatch, tmp_path):
    """Puts the stand-ins in place of CuPy and a version of TensorRT, with no engines cached."""
    need("g++")
    folder = os.environ.get("STEP_MPPI_TEST_DATA")
    apis = json.loads(Path(folder, "facts/tensorrt_api.json").read_text()) if folder else {}

    def put(version="10.3"):
        device = fake_cupy.Device()
        device.name = bytes(tmp_path)  # which is part of an engine's key
        device.trt = fake_tensorrt.module(device, f"{version}.0", apis.get(version))
        for module in (fake_cupy.module(device), device.trt):
            module.__spec__ = ModuleSpec(module.__name__, None)  # torch looks for it
            monkeypatch.setitem(sys.modules, module.__name__, module)
        return device

    return put


@pytest.fixture
def device(install):
    return install()


@pytest.fixture
def cuda_provider(monkeypatch):
    return fake_provider.install(monkeypatch.setattr)
