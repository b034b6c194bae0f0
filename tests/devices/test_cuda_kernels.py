"""The CUDA kernels: compiled for real GPUs, and run against the portable code."""

from contextlib import nullcontext
from pathlib import Path

import cupy
import numpy as np
import pytest

from cpbackend.backend import bridge_norms, engine
from cpbackend.backend.engines.portable import Engine
from cpbackend.backend.kernels.cuda import launch
from tests import emulation

pytestmark = pytest.mark.backends("cupy")

FILES = sorted(path.name for path in Path(launch.__file__).parent.glob("*.cu"))
#: Each makes a device array of the given values, laid out in its own way.
LAYOUTS = {
    "rows": cupy.asarray,
    "columns": lambda x: cupy.asarray(np.ascontiguousarray(x.mT)).mT,
    "reversed": lambda x: cupy.asarray(x[..., ::-1, ::-1].copy())[..., ::-1, ::-1],
    "strided": lambda x: among_nans(x),
}


def among_nans(x):
    """A view, so that a read of anything else spoils the result."""
    n, d = x.shape[-2:]
    around = np.full((*x.shape[:-2], 2 * n + 2, 3 * d + 2), np.nan, x.dtype)
    around[..., 1:-1:2, 1:-1:3] = x
    return cupy.asarray(around)[..., 1:-1:2, 1:-1:3]


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("file", FILES)
def test_nvrtc_compiles_it_with_no_warning_and_no_spill(file, dtype, architecture):
    from cupy_backends.cuda.libs import nvrtc

    source = launch.source(file, dtype)
    program = nvrtc.createProgram(source, file, [], [])
    try:
        nvrtc.compileProgram(program, [f"-arch={architecture}", "--ptxas-options=-v"])
    finally:
        log = nvrtc.getProgramLog(program)
        print(log)
    assert nvrtc.getCUBIN(program).startswith(b"\x7fELF")
    assert "warning" not in log
    assert log.count(" 0 bytes spill stores") == source.count("\nKERNEL ")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_bridge_norms_on_ragged_shapes(xp, rng, layout, dtype):
    short = [(2, 1), (2, 300), (17, 131), (100, 65), (128, 33), (3, 2, 19, 5)]
    long = [(129, 67), (4097, 1), (9001, 3), (2, 700, 21), (70_001, 5)]
    for shape in short + long:
        host = (1e3 + rng.normal(size=shape)).astype(dtype)
        Y = LAYOUTS[layout](host)
        offsets = host.astype(np.longdouble) - host[..., :1, :]
        sums = np.cumsum(offsets - offsets.mean(axis=-2, keepdims=True), axis=-2)
        xp.assert_close(bridge_norms(Y), (sums**2).sum(axis=-1).astype(float), tol=1e-10)
        if shape in short:
            portable = Engine.bridge_norms(engine(Y), Y, fused=False)
            xp.assert_close(bridge_norms(Y), portable.get(), 1e-4 if dtype == "float32" else 1e-12)


def test_bridge_norms_keep_zero_and_bad_values_to_their_problem(xp):
    for n in (50, 500):
        host = np.full((4, n, 70), 0.1, np.float32)
        host[1, n - 1, 69], host[2, 0, 0] = np.nan, np.inf
        norms = bridge_norms(xp.asarray(host)).get()
        assert not norms[[0, 3]].any()
        assert not np.isfinite(norms[[1, 2]]).any()


@pytest.mark.parametrize("shape", [(100, 700), (3000, 40), (20_000, 2)])
def test_bridge_norms_repeat_to_the_bit_in_any_order_of_threads(xp, rng, request, shape):
    Y = xp.asarray(rng.normal(size=shape))
    first = bridge_norms(Y).get()
    with request.getfixturevalue("meter").backwards() if emulation.is_active() else nullcontext():
        xp.assert_equal(bridge_norms(Y), first)


def test_places_beyond_two_to_the_32_are_reached(xp, rng, meter):
    """Only the emulation can lend 17 GB of addresses, of which a few pages are touched."""
    import mmap

    step, host = 2**31 + 8, rng.normal(size=(3, 5)).astype(np.float32)
    pages = mmap.mmap(-1, 8 * step + 20, mmap.MAP_PRIVATE | 0x4000)  # MAP_NORESERVE
    spread = np.ndarray(host.shape, host.dtype, pages, strides=(4 * step, 4))
    spread[...] = host
    memory = cupy.cuda.UnownedMemory(spread.ctypes.data, len(pages), pages, 0)
    Y = cupy.ndarray(host.shape, host.dtype, cupy.cuda.MemoryPointer(memory, 0), spread.strides)
    xp.assert_equal(bridge_norms(Y), bridge_norms(xp.asarray(host)).get())
