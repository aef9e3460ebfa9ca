"""Record a walk as an animated GIF.

`record` runs this module as a child process, which does the drawing. MuJoCo chooses its OpenGL
library when it is imported, so each library needs a new process, and a bad driver can abort one.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from runtime import InputError

OPENGL_LIBRARIES = ("egl", "osmesa", "glfw")  # tried in this order, unless MUJOCO_GL names one
FRAME_MS = 40  # the time between a walk's recorded poses
MAX_FRAMES = 250  # ten seconds
WIDTH = 480  # pixels
HEIGHT = 360  # pixels
CAMERA_DISTANCE = 1.6  # m
CAMERA_ELEVATION = -15  # degrees
CAMERA_AZIMUTH = 125  # degrees
CAMERA_TARGET_HEIGHT = 0.25  # m above the floor, of the point that the camera follows


def record(poses: np.ndarray, payload: float, path: Path) -> None:
    """Write the GIF of `poses`, which are rows of MuJoCo's qpos, with a payload in kg."""
    path.parent.mkdir(parents=True, exist_ok=True)
    users_library = os.environ.get("MUJOCO_GL")
    libraries = [users_library] if users_library else OPENGL_LIBRARIES
    with tempfile.TemporaryDirectory() as folder:
        poses_file = Path(folder, "poses.npy")
        np.save(poses_file, poses[:MAX_FRAMES])
        command = [sys.executable, "-m", __name__, str(poses_file), str(payload), str(path)]
        for library in libraries:
            environment = {**os.environ, "STEP_MPPI_GL": library, "PYTHONPATH": ":".join(sys.path)}
            child = subprocess.run(command, env=environment, capture_output=True)
            if child.returncode == 0:
                return
    raise InputError("the video needs OpenGL, and none works here: sudo apt install libosmesa6")


def _render(poses: np.ndarray, payload: float, path: str) -> None:
    """Draw the frames and save them. This runs in the child process."""
    from PIL import Image

    # `robot` imports MuJoCo with the library that STEP_MPPI_GL names.
    from .robot import load_model, mujoco

    model = load_model(payload)
    data = mujoco.MjData(model)
    camera = mujoco.MjvCamera()
    camera.distance = CAMERA_DISTANCE
    camera.elevation = CAMERA_ELEVATION
    camera.azimuth = CAMERA_AZIMUTH
    frames = []
    with mujoco.Renderer(model, HEIGHT, WIDTH) as renderer:
        for pose in poses:
            data.qpos[:] = pose
            camera.lookat[:] = (pose[0], pose[1], CAMERA_TARGET_HEIGHT)
            mujoco.mj_forward(model, data)
            renderer.update_scene(data, camera)
            frames.append(Image.fromarray(renderer.render()))
    frames[0].save(path, "GIF", save_all=True, append_images=frames[1:], duration=FRAME_MS, loop=0)


if __name__ == "__main__":
    _render(poses=np.load(sys.argv[1]), payload=float(sys.argv[2]), path=sys.argv[3])
