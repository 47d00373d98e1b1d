"""CUDA source compiled as C++, and run on the host one thread after another."""

import atexit
import ctypes
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from tests.requirements import needs_program

FUNCTIONS = "exp expm1 log log1p log2 log10 sqrt floor ceil trunc sin cos tan sinh cosh tanh fabs lgamma"
PRELUDE = f"""
#define __global__
#define __device__
struct Coordinates {{ unsigned x; }};
static thread_local Coordinates blockIdx, blockDim, threadIdx;
extern "C" {{ double pow(double, double), {", ".join(f"{name}(double)" for name in FUNCTIONS.split())}; }}
"""
POINTEES = {"double": np.float64, "long long": np.int64, "Index": np.int64, "int": np.int32, "bool": np.bool_}


@cache
def _folder():
    folder = tempfile.mkdtemp(prefix="densurf-kernels-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _parameters(source):
    """Each kernel's parameters, as (type, whether it is a pointer)."""
    for name, text in re.findall(r"#define (\w+)\s+\\\n((?:.*\\\n)*.*)", source):
        source = source.replace(f" {name},", f" {text},".replace("\\", ""))
    return {
        name: [
            (" ".join(each.replace("const", "").replace("*", " ").split()[:-1]), "*" in each)
            for each in listed.split(",")
        ]
        for name, listed in re.findall(r"__global__ void (\w+)\(([^)]*)\)", source)
    }


@cache
def _library(source):
    launchers = ""
    for name, parameters in _parameters(source).items():
        given = ", ".join(
            f"*({kind}{'*' * pointer}*)(a + {at})" for at, (kind, pointer) in enumerate(parameters)
        )
        launchers += f"""
        extern "C" void launch_{name}(unsigned grid, unsigned block, long long* a) {{
            blockDim.x = block;
            for (blockIdx.x = grid; blockIdx.x--;)
                for (threadIdx.x = block; threadIdx.x--;) {name}({given});
        }}"""
    path = Path(tempfile.mkdtemp(dir=_folder())) / "kernels.so"
    options = [
        "-O1" if "SUPERNODES" in source else "-O0",
        "-fno-strict-aliasing",
        "-fPIC",
        "-shared",
        "-pipe",
    ]
    command = [needs_program("g++"), *options, "-nostdlib", "-x", "c++", "-", "-o", path, "-lm"]
    done = subprocess.run(command, input=PRELUDE + source + launchers, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    return ctypes.CDLL(str(path)), _parameters(source)


def launch(source, name, grid, block, arguments):
    """CUDA copies arguments as bytes, so a wrong type would be silent there. Here it fails."""
    library, parameters = _library(source)
    words = np.empty(len(arguments), np.int64)
    for at, ((kind, pointer), argument) in enumerate(zip(parameters[name], arguments, strict=True)):
        assert isinstance(argument, np.ndarray if pointer else np.generic), (name, at)
        assert argument.dtype == POINTEES[kind], (name, at)
        words[at] = argument.ctypes.data if pointer else argument.view(np.int64)
    assert words.nbytes <= 4096, "CUDA limits a kernel's parameters to 4 kB"
    assert grid[0] > 0 and 0 < block[0] <= 1024
    getattr(library, f"launch_{name}")(grid[0], block[0], ctypes.c_void_p(words.ctypes.data))
