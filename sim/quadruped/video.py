"""Record a walk as an animated GIF. A child process runs this module to draw."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from ..video import HEIGHT, WIDTH, draw_in_child, save_gif

MAX_FRAMES = 250  # ten seconds, since a walk's poses are recorded a frame apart
CAMERA_DISTANCE = 1.6  # m
CAMERA_ELEVATION = -15  # degrees
CAMERA_AZIMUTH = 125  # degrees
CAMERA_TARGET_HEIGHT = 0.25  # m above the floor, of the point that the camera follows


def record(poses: np.ndarray, payload: float, path: Path) -> None:
    """Write the GIF of `poses`, which are rows of MuJoCo's qpos, with a payload in kg."""
    with tempfile.TemporaryDirectory() as folder:
        poses_file = Path(folder, "poses.npy")
        np.save(poses_file, poses[:MAX_FRAMES])
        draw_in_child(__name__, [poses_file, payload], path)


def _render(poses: np.ndarray, payload: float, path: str) -> None:
    """Draw the frames and save them. This runs in the child process."""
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
            frames.append(renderer.render())
    save_gif(frames, path)


if __name__ == "__main__":
    _render(poses=np.load(sys.argv[1]), payload=float(sys.argv[2]), path=sys.argv[3])
