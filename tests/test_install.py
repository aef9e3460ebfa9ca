"""The package, installed outside the checkout. These tests download from the package index."""

import re
import shutil
import subprocess
import sys

import pytest
from support import ROOT, need, report, run, succeed

READ_MAP = """
from pathlib import Path
from runtime.vehicle.track import ros_map
print(ros_map.read(Path("map.yaml")).walls.tolist())
"""


def runtime_floors():
    """Each dependency of the runtime, pinned to the lowest version that pyproject.toml allows."""
    text = (ROOT / "pyproject.toml").read_text()
    listing = re.search(r"^dependencies = \[(.*?)^\]", text, re.DOTALL | re.MULTILINE)[1]
    requirements = re.findall(r'"(.+)"', listing)
    assert requirements and all(">=" in requirement for requirement in requirements)
    return [requirement.replace(">=", "==", 1) for requirement in requirements]


@pytest.fixture
def sources(tmp_path):
    """A copy, so that building leaves nothing in the checkout."""
    skipped = shutil.ignore_patterns("__pycache__")
    for name in ("train", "export", "runtime", "targets", "sim"):
        shutil.copytree(ROOT / name, tmp_path / "project" / name, ignore=skipped)
    for name in ("pyproject.toml", "setup.py", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, tmp_path / "project")
    return tmp_path / "project"


@pytest.mark.slow
@pytest.mark.parametrize("how", ["wheel", "git"])
def test_it_exports_and_laps_once_installed(how, sources, tmp_path):
    if how == "wheel":
        succeed("-m", "build", "--outdir", tmp_path, sources, PYTHONPATH="")
        package = next(tmp_path.glob("*.whl"))
    else:
        need("git")
        git = ["git", "-C", sources, "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for words in (["init"], ["add", "."], ["commit", "-m", "test"]):
            subprocess.run([*git, *words], check=True, capture_output=True)
        package = f"git+{sources.as_uri()}"
    site = tmp_path / "site"
    succeed("-m", "pip", "install", "--no-deps", "--target", site, package, PYTHONPATH="")

    def files(folder):
        found = (path.relative_to(folder) for path in folder.glob("*/**/*") if path.is_file())
        return {
            path
            for path in found
            if (ROOT / path.parts[0] / "__init__.py").exists() and path.suffix != ".pyc"
        }

    assert files(site) == files(sources)
    there = {"cwd": tmp_path, "PYTHONPATH": str(site)}
    assert str(site) in succeed("-c", "import export; print(export.__file__)", **there)
    assert "Exporting pretrained:vehicle" in succeed("-m", "export", **there)
    assert report("sim.vehicle", **there)["finished"]


@pytest.mark.slow
def test_the_runtime_alone_works_with_numpy_1_as_on_jetpack_6(sources, car_bundle, tmp_path):
    pyenv = {"PYENV_VERSION": "3.10"}
    oldest = shutil.which("python3.10")
    oldest = (
        oldest
        if oldest and not run("-m", "ensurepip", "--version", python=oldest, **pyenv).returncode
        else None
    )
    if not oldest and sys.version_info >= (3, 13):
        pytest.skip("NumPy 1 needs Python 3.12 or older")
    succeed("-m", "venv", tmp_path / "env", python=oldest or sys.executable, **pyenv)
    there = {"python": tmp_path / "env/bin/python", "cwd": tmp_path, "PYTHONPATH": ""}
    pins = runtime_floors() if oldest else ["numpy<2"]
    # PyYAML 5.4 has no wheel for Python 3.10, and its source does not build with Cython 3.
    (tmp_path / "build.txt").write_text("cython<3")
    building = {"PIP_CONSTRAINT": str(tmp_path / "build.txt"), "PYYAML_FORCE_LIBYAML": "0"}
    succeed("-m", "pip", "install", "--no-compile", sources, *pins, **there, **building)
    found = report("runtime", "check", car_bundle, **there)
    assert found["ok"] and found["versions"]["numpy"].startswith("1.")
    assert found["backends"]["onnxruntime"]["outcome"] == "unavailable"

    (tmp_path / "map.yaml").write_text("image: map.pgm\nresolution: 1\norigin: [0, 0, 0]\n")
    for image in (b"P2\n# ASCII\n2 1\n255\n0 254\n", b"P5 2 1 15\n\x00\x0f"):
        (tmp_path / "map.pgm").write_bytes(image)
        assert succeed("-c", READ_MAP, **there).strip() == "[[True, False]]"

    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copytree(car_bundle, tmp_path / "bundles/vehicle-cpu")
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    [example] = [block for block in blocks if "Driver(" in block]
    assert "OK" in succeed("-c", example, **there)
    for module in ("train.vehicle", "export", "sim.vehicle"):
        said = run("-m", module, **there).stderr
        assert "pip install" in said and "Traceback" not in said, said


@pytest.mark.slow
def test_the_setuptools_of_ubuntu_22_04_is_refused_with_the_cure(sources, tmp_path):
    """That system's pip lets its own setuptools into the build, as no isolation does here."""
    if sys.version_info >= (3, 12):
        pytest.skip("pip 22.0.2 needs Python 3.11 or older")
    succeed("-m", "venv", tmp_path / "env")
    there = {"python": tmp_path / "env/bin/python", "cwd": tmp_path, "PYTHONPATH": ""}
    stock = ["pip==22.0.2", "setuptools==59.6.0", "wheel==0.37.1"]
    succeed("-m", "pip", "install", "--no-compile", *stock, **there)
    done = run("-m", "pip", "install", "--no-deps", "--no-build-isolation", sources, **there)
    assert done.returncode != 0
    assert "pip install --upgrade pip" in done.stderr
    assert "UNKNOWN" not in succeed("-m", "pip", "list", **there)
