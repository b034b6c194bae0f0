"""The last pass of `detect` on the device, against NumPy."""

import numpy as np
import pytest

from cpbackend.findings import STEP
from tests.awkward import awkward
from tests.devices.test_cuda_kernels import LAYOUTS
from tests.test_decomposition import FLAT, effects, layout_of, stacked

pytestmark = pytest.mark.backends("cupy")

#: Short, in shared memory; and too long for it, with many series and with few.
SHAPES = [(6, 300), (7, 9), (100, 67), (131, 33), (700, 10), (600, 530), (5001, 1), (3000, 9)]


def assert_same_effects(xp, Y, host, layout, tol):
    with np.errstate(all="ignore"):
        found, expected = effects(Y, layout), effects(host.astype(float), layout)
    for field in ("levels", "jumps", "slope_changes", "contributions"):
        xp.assert_close(getattr(found, field), getattr(expected, field), tol)


@pytest.mark.parametrize("order", LAYOUTS)
@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-9), ("float32", 1e-4)])
def test_the_last_pass_is_the_portable_one(xp, rng, order, dtype, tol):
    for n, d in SHAPES if order == "rows" else SHAPES[1:5]:
        host, shocks = awkward(rng, n, d).astype(dtype), np.flatnonzero(rng.random(n) < 0.1)
        layout = layout_of([(2, STEP, 1), (n // 2 + 1, STEP, 1)], FLAT, n, shocks=shocks)
        assert_same_effects(xp, LAYOUTS[order](host), host, layout, tol)


@pytest.mark.parametrize("duration", [1, 5])
def test_a_batch_of_flat_problems_takes_the_launches_of_one(xp, rng, meter, duration):
    launches = []
    for count in (1, 7):
        host = rng.normal(size=(count, 60, 9))
        changes = ([(9 + k, STEP, duration), (40, STEP, 1)] for k in range(count))
        layout, Y = stacked([layout_of(own, FLAT, 60) for own in changes]), xp.asarray(host)
        assert_same_effects(xp, Y, host, layout, 1e-9)
        with meter.metered() as counts:
            effects(Y, layout)
        launches.append(counts.launches)
    assert launches[1] <= launches[0]
