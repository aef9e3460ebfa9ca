"""What the videos share: each is an animated GIF, which a child process draws.

MuJoCo chooses its OpenGL library when it is imported, so each library needs a new process, and a
bad driver can abort one.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from runtime import InputError

OPENGL_LIBRARIES = ("egl", "osmesa", "glfw")  # tried in this order, unless MUJOCO_GL names one
FRAME_MS = 40  # the time between frames
WIDTH = 480  # pixels
HEIGHT = 360  # pixels


def check_video_path(path: Path) -> None:
    """Refuse a name that a GIF cannot have, before any time is spent on the episodes."""
    if path.suffix.lower() != ".gif":
        raise InputError(f"the video is an animated GIF, so {path} must end in .gif")


def draw_in_child(module: str, arguments: Sequence[object], path: Path) -> None:
    """Run `python -m module *arguments GIF` with each OpenGL library until one works."""
    path.parent.mkdir(parents=True, exist_ok=True)
    users_library = os.environ.get("MUJOCO_GL")
    with tempfile.TemporaryDirectory() as folder:
        # The copy is made here, so that a file which cannot be written is not blamed on OpenGL.
        drawn = Path(folder, "video.gif")
        command = [sys.executable, "-m", module, *map(str, arguments), str(drawn)]
        for library in [users_library] if users_library else OPENGL_LIBRARIES:
            environment = {**os.environ, "MUJOCO_GL": library, "STEP_MPPI_GL": library}
            environment["PYTHONPATH"] = os.pathsep.join(sys.path)
            if subprocess.run(command, env=environment, capture_output=True).returncode == 0:
                path.write_bytes(drawn.read_bytes())
                return
    raise InputError("the video needs OpenGL, and none works here: sudo apt install libosmesa6")


def save_gif(frames: Sequence[np.ndarray], path: str) -> None:
    """Write (height, width, 3) pictures as a GIF that loops."""
    from PIL import Image

    first, *rest = [Image.fromarray(frame) for frame in frames]
    first.save(path, "GIF", save_all=True, append_images=rest, duration=FRAME_MS, loop=0)
