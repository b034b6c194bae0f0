import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.datasets import employment, nile


def test_the_nile_fell_after_28_years(xp):
    xp.assert_equal(cpb.locate(xp.asarray(nile().values)).changepoints, [28])


def test_the_nile_has_its_published_mean():
    assert nile().values.mean() == pytest.approx(919.35)
    assert nile().times.tolist() == list(range(1871, 1971))


def test_employment_growth_compounds_to_the_published_totals():
    jobs = employment()
    growth = dict(zip(jobs.names, np.prod(1 + jobs.values / 100, axis=0), strict=True))
    assert growth["construction"] == pytest.approx(6632 / 7601, rel=1e-4)
    assert growth["government"] == pytest.approx(22100 / 21847, rel=1e-4)
    np.testing.assert_array_equal(jobs.times, np.arange("2006-02", "2016-01", dtype="M8[M]"))


def test_the_sectors_add_up_to_all_nonfarm_jobs():
    jobs = employment()
    january_2006 = [656, 7601, 8982, 5228, 5840.4, 15351.5, 4420, 549.8, 3052, 8307, 17299]
    january_2006 += [17946, 12945, 5425, 21847]
    assert sum(january_2006) == pytest.approx(135_450, abs=1)
    assert january_2006 @ np.prod(1 + jobs.values / 100, axis=0) == pytest.approx(143_093, abs=2)
