"""The settings of the process, which a library should leave as it finds them."""

import gc
import importlib
import locale
import logging
import os
import random
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
from threadpoolctl import ThreadpoolController

#: Importing these sets variables and filters of their own, whoever does it.
LOADED_ON_DEMAND = "scipy.stats numba pandas polars dask.array matplotlib.figure jax torch cupy"


@cache
def blas():
    for name in LOADED_ON_DEMAND.split():
        with suppress(ImportError):
            importlib.import_module(name)
    return ThreadpoolController().select(user_api="blas")


def blas_threads():
    return [library["num_threads"] for library in blas().info()]


@contextmanager
def blas_started_with(threads):
    """Unlike under `threadpool_limits`, any thread may then change it, as in a new process."""

    def in_passing(function):
        with blas().limit():  # whose end makes this thread give up its control
            pass
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function).result()

    limit = in_passing(lambda: blas().limit(limits=threads))
    try:
        yield
    finally:
        in_passing(limit.restore_original_limits)


def settings():
    found = {
        "BLAS": blas_threads(),
        "environment": dict(os.environ),
        "folder": Path.cwd(),
        "signals": [signal.getsignal(x) for x in (signal.SIGINT, signal.SIGTERM)],
        "warnings": (warnings.filters[:], warnings.showwarning),
        "logging": (logging.root.level, logging.root.handlers[:]),
        "Python": (sys.getrecursionlimit(), sys.stdout, sys.stderr, gc.isenabled()),
        "locale": locale.setlocale(locale.LC_ALL),
        "random": (random.getstate(), np.random.get_state()[1].tobytes()),  # noqa: NPY002
        "NumPy": (np.geterr(), np.get_printoptions()),
    }
    if jax := sys.modules.get("jax"):
        found["JAX"] = dict(jax.config.values), jax.sharding.get_abstract_mesh()
    if matplotlib := sys.modules.get("matplotlib"):
        found["Matplotlib"] = dict(dict.items(matplotlib.rcParams))
    if torch := sys.modules.get("torch"):
        owners = torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
        found["PyTorch"] = [x.fp32_precision for x in owners], torch.is_grad_enabled()
        found["PyTorch's threads and dtype"] = torch.get_num_threads(), torch.get_default_dtype()
    if (cupy := sys.modules.get("cupy")) and cupy.is_available():
        found["CuPy"] = cupy.cuda.Device().id
    return found


@contextmanager
def unchanged_settings():
    before = settings()
    yield
    after = settings()
    assert {key: after[key] for key in before} == before


def pool_threads():
    """The threads that a pass may have left running. Dask keeps its own."""
    return {thread for thread in threading.enumerate() if "ThreadPoolExecutor" in thread.name}
