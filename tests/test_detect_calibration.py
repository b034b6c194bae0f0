"""False alarms at a level so high that a few runs tell a threefold error in a fitted constant.

The thresholds are fitted at 5%. At 30% alarms overlap, so their rate is below the level.
"""

import numpy as np
import pytest

import cpbackend as cpb
from bench.detect_cases import draw, drifting

CASES = {
    "one flat series": (lambda rng: draw(rng, "AR(0.5)", 100, 1), False, 200),
    "many flat series": (lambda rng: draw(rng, "white", 60, 30), False, 100),
    "one walk": (lambda rng: drifting(rng, "walk", 80, 1), True, 80),
    "many walks": (lambda rng: drifting(rng, "walk", 60, 20), True, 60),
}


@pytest.mark.parametrize("case", CASES)
def test_the_rate_of_false_alarms_follows_alpha(case):
    (make, trend, runs), rng = CASES[case], np.random.default_rng(0)
    results = (cpb.detect(make(rng), trend=trend, season=False, alpha=0.3) for _ in range(runs))
    assert 0.07 <= np.mean([result.n_changes > 0 for result in results]) <= 0.21
