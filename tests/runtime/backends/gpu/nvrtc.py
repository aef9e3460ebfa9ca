"""The real NVRTC from its wheels, which needs no GPU."""

import ctypes
import re
from importlib import metadata

import numpy as np
import pytest

PACKAGES = {12: "nvidia-cuda-nvrtc-cu12", 13: "nvidia-cuda-nvrtc"}


def _library(major):
    try:
        files = metadata.files(PACKAGES[major])
    except metadata.PackageNotFoundError:
        pytest.skip(f"needs {PACKAGES[major]}")
    for name in (f"libnvrtc-builtins.so.{major}", f"libnvrtc.so.{major}"):
        path = next(file.locate() for file in files if file.name.startswith(name))
        library = ctypes.CDLL(str(path))
    return library


def compile_kernel(source, architecture, standard="c++17"):
    """The PTX and the assembler's report, with the options that CuPy gives."""
    nvrtc = _library(13 if architecture >= 110 else 12)
    program = ctypes.c_void_p()
    assert (
        nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"k.cu", 0, None, None)
        == 0
    )
    options = [f"-arch=sm_{architecture}", f"--std={standard}", "-ftz=true"]
    options += ["--device-as-default-execution-space", "--ptxas-options=-v"]
    array = (ctypes.c_char_p * len(options))(*map(str.encode, options))
    status = nvrtc.nvrtcCompileProgram(program, len(options), array)

    def text(what):
        size = ctypes.c_size_t()
        nvrtc[f"nvrtcGet{what}Size"](program, ctypes.byref(size))
        nvrtc[f"nvrtcGet{what}"](program, buffer := ctypes.create_string_buffer(size.value))
        return buffer.value.decode()

    assert status == 0, text("ProgramLog")
    return text("PTX"), text("ProgramLog")


def parameter_types(ptx):
    """PTX does not tell signed from unsigned. Pointers are u64, and ints are taken as signed."""
    entry = re.search(r"\.entry smp_step\((.*?)\)", ptx, re.DOTALL)[1]
    known = {"u64": np.uint64, "u32": np.int32, "f32": np.float32, "f64": np.float64}
    return [np.dtype(known[name]) for name in re.findall(r"\.param \.(\w+)", entry)]
