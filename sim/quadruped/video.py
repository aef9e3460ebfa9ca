"""Record a walk as an animated GIF.

A process of its own draws it: OpenGL is chosen at import, and a bad driver can abort a process.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from runtime import InputError

FRAMES = 250  # ten seconds


def record(poses: np.ndarray, payload: float, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        np.save(saved := Path(folder, "poses.npy"), poses[:FRAMES])
        command = [sys.executable, "-m", __name__, str(saved), str(payload), str(path)]
        asked = os.environ.get("MUJOCO_GL")
        for library in [asked] if asked else ["egl", "osmesa", "glfw"]:
            environment = {**os.environ, "STEP_MPPI_GL": library, "PYTHONPATH": ":".join(sys.path)}
            if subprocess.run(command, env=environment, capture_output=True).returncode == 0:
                return
    raise InputError("the video needs OpenGL, and none works here: sudo apt install libosmesa6")


def _render(poses: np.ndarray, payload: float, path: str) -> None:
    from PIL import Image

    from .robot import load_model, mujoco

    model = load_model(payload)
    data = mujoco.MjData(model)
    camera = mujoco.MjvCamera()
    frames = []
    camera.distance = 1.6
    camera.elevation = -15
    camera.azimuth = 125
    with mujoco.Renderer(model, 360, 480) as renderer:
        for pose in poses:
            data.qpos[:], camera.lookat[:] = pose, (*pose[:2], 0.25)
            mujoco.mj_forward(model, data)
            renderer.update_scene(data, camera)
            frames.append(Image.fromarray(renderer.render()))
    frames[0].save(path, "GIF", save_all=True, append_images=frames[1:], duration=40, loop=0)


if __name__ == "__main__":
    _render(np.load(sys.argv[1]), float(sys.argv[2]), sys.argv[3])
