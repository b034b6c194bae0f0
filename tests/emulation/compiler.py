"""CUDA source to a function on the CPU. What is built is kept in the environment."""

import ctypes
import hashlib
import importlib.metadata
import re
import subprocess
import sys
import uuid
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
CUPY = importlib.metadata.distribution("cupy-cuda12x")
_VERSION = b"".join((HERE / name).read_bytes() for name in ("cuda.h", "grid.cpp", "compiler.py"))
BUILT = Path(sys.prefix, "emulation", hashlib.sha256(_VERSION + CUPY.version.encode()).hexdigest())

_FLAGS = "-std=c++17 -w -fpermissive -fPIC -fwrapv -fno-strict-aliasing -fno-exceptions -pipe"
#: Most kernels see a few values, and take far longer to optimise than to run.
MODES = {
    "quick": "-O0",
    "optimised": "-O1",
    "traced": "-O1 -fsanitize=thread --param tsan-instrument-func-entry-exit=0",
}
_IN_CUDA_H = re.compile(r'#include [<"]cupy/(carray|complex|float16|atomics|math_constants)\.\w+.')


def _built(name, flags, source):
    """The file that g++ makes of ``source``. It appears whole, as other workers may want it."""
    path = BUILT / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = BUILT / f"draft-{uuid.uuid4()}"
        include = f"-I{CUPY.locate_file('cupy/_core/include')}"
        command = ["g++", *_FLAGS.split(), include, *flags, "-o", draft]
        done = subprocess.run(command, input=source, text=True, capture_output=True, check=False)
        if done.returncode:
            raise RuntimeError(f"g++ failed on {name}:\n{done.stderr[:3000]}")
        draft.replace(path)
    return path


@cache
def grid():
    """The library that runs kernels. It holds the interpreter's lock, so launches take turns."""
    for library in ("libm.so.6", "libgcc_s.so.1"):  # kernels are linked to nothing, which is faster
        ctypes.CDLL(library, ctypes.RTLD_GLOBAL)
    path = _built("grid.so", ["-O2", "-shared", "-xc++", "-"], (HERE / "grid.cpp").read_text())
    return ctypes.PyDLL(path, ctypes.RTLD_GLOBAL)


@cache
def entry(source, name, mode):
    """The kernel ``name``, as a C function of the driver's array of pointers to arguments."""
    flags = MODES[mode].split()
    header = _built(f"{mode}/cuda.h.gch", [*flags, "-xc++-header", HERE / "cuda.h"], "")
    source = re.sub(r"extern (__shared__ .*?)\[\];", r"\1[49152];", _IN_CUDA_H.sub("", source))
    source += f'\nextern "C" void entry(void** arguments) {{ apply({name}, arguments); }}\n'
    flags += ["-include", header.with_suffix(""), "-shared", "-nostdlib", "-Wl,-Bsymbolic"]
    key = hashlib.sha256(source.encode()).hexdigest()
    return ctypes.CDLL(_built(f"{mode}/{key}.so", [*flags, "-xc++", "-"], source)).entry
