"""Where Numba is installed and does not work. Each case needs a process of its own."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import cpbackend as cpb

numba = pytest.importorskip("numba")

#: Each fault, and the words by which the warning should name it.
FAULTS = {
    "import": (
        "sys.modules['llvmlite'] = None",
        "llvmlite",
    ),
    "no folder for the cache": (
        "from numba.core import caching; caching.CacheImpl._locator_classes = []",
        "cannot cache function",
    ),
    "a damaged cache": (
        "from numba.core import caching; caching.Cache.load_overload = fail(EOFError('Cut short'))",
        "Cut short",
    ),
    "compile": (
        "from numba.core import compiler; compiler.compile_extra = fail(RuntimeError('No LLVM'))",
        "No LLVM",
    ),
    "switched off": ("os.environ['NUMBA_DISABLE_JIT'] = '1'", "NUMBA_DISABLE_JIT"),
}
#: The first kernel is met in a pass over blocks, and the second outside one.
CALLS = {
    "detect": "cpb.detect(Y).labels",
    "lasso": "cpb.group_fused_lasso(Y[:, 0] + 30 * step[:, 0], 200.0).labels",
}
PROGRAM = """
import json, os, sys, warnings
import numpy as np, scipy.linalg
import cpbackend as cpb

def fail(error):
    def method(*args, **options):
        raise error
    return method

{fault}
cpb.backend.kernel_choice.LEAST_WORK.update(dict.fromkeys(cpb.backend.kernel_choice.LEAST_WORK, 0))
step = (np.arange(60) >= 40)[:, None]
Y = np.random.default_rng(0).normal(size=(60, 300)) + step
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    found = [{call} for _ in range(2)]
print(json.dumps([found, [str(each.message) for each in caught]]))
"""


@pytest.mark.parametrize(
    ("fault", "call"), [*((fault, "lasso") for fault in FAULTS), ("compile", "detect")]
)
def test_d4_the_portable_code_runs_and_one_warning_says_why(tmp_path, fault, call):
    code, cause = FAULTS[fault]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "CPBACKEND_FAST": "1"}
    command = [sys.executable, "-c", PROGRAM.format(fault=code, call=CALLS[call])]
    found, warned = json.loads(subprocess.check_output(command, env=environment))
    assert found == [[40], [40]]
    assert [cause in message for message in warned] == [True], warned


def test_a_failure_of_the_caller_s_own_numba_is_the_caller_s():
    def blocks():
        yield np.eye(4)
        yield numba.njit(lambda: object())()

    with pytest.raises(numba.TypingError):
        cpb.cusum(cpb.stream(blocks))
