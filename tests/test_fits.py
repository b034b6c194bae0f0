"""`fitted` and `segments`, against plain least squares."""

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.backend import replaced, to_numpy
from cpbackend.backend.positive import solve_positive
from cpbackend.findings import Background, Changes

CHANGES = [20, 45]


@pytest.fixture
def Y(rng):
    return cpb.simulate.panel(60, 3, CHANGES, jumps=[[9, -9, 9], [-8, 8, 8]], rng=rng)


@pytest.mark.parametrize(
    "method",
    [cpb.detect, lambda Y: cpb.segment(Y, 2), lambda Y: cpb.group_fused_lars(Y, 2), cpb.locate],
)
def test_the_fit_of_flat_data_is_each_segments_mean(Y, method):
    result = method(Y)
    parts = np.split(Y, result.changepoints)
    means = np.concat([np.broadcast_to(part.mean(axis=0), part.shape) for part in parts])
    np.testing.assert_allclose(result.fitted(Y), means, atol=1e-9)
    frame = result.segments(Y)
    np.testing.assert_allclose(frame.level, np.ravel([part.mean(axis=0) for part in parts]))
    assert frame.start.tolist() == np.repeat([0, *result.changepoints], 3).tolist()
    assert (frame.slope == 0).all()


def test_the_fit_keeps_the_shape_and_backend_and_skips_gaps(xp, Y):
    y = Y[:, 0].copy()
    result = cpb.segment(y, 2)
    y[3] = np.nan
    fit = result.fitted(xp.asarray(y))
    xp.assert_owns(fit)
    xp.assert_close(fit, np.repeat([np.nanmean(p) for p in np.split(y, CHANGES)], [20, 25, 15]))


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_the_cost_trend_has_a_line_in_each_segment(Y, library):
    Y = Y + np.outer(np.arange(60), [0.5, -1, 0]) + 1e6
    panel = cpb.LabelledPanel(Y, np.datetime64("2001-01") + np.arange(60), ["a", "b", "c"])
    result = cpb.segment(panel, 2, cost="trend")
    assert ((Y - result.fitted(panel)) ** 2).sum() == pytest.approx(float(result.rss))
    frame = result.segments(panel, library)
    slopes = [np.polyfit(np.arange(len(part)), part, 1)[0] for part in np.split(Y, CHANGES)]
    np.testing.assert_allclose(frame["slope"], np.ravel(slopes), atol=1e-6)
    assert list(frame["panel"]) == ["a", "b", "c"] * 3
    assert [str(frame[end][3])[:7] for end in ("first", "last")] == ["2002-09", "2004-09"]


def test_the_frame_has_the_levels_of_the_series_that_moved_most(Y):
    Y[20:, 1] -= 30
    first = cpb.detect(Y).to_frame().iloc[0]
    assert (first.kind, first.top_panels[0], first.slope_change) == ("level", "1", 0)
    assert [first.before, first.after] == pytest.approx([Y[:20, 1].mean(), Y[20:45, 1].mean()])


def test_other_data_and_other_methods_are_refused(Y):
    result = cpb.detect(Y)
    for other, message in [(Y[1:], "59 rows"), (Y[:, 1:], "2 panels"), (Y[None], "shape")]:
        with pytest.raises(ValueError, match=message):
            result.fitted(other)
    with pytest.raises(ValueError, match="sbs_mvts does not fit the levels"):
        cpb.sbs_mvts(Y).segments(Y)


@pytest.mark.parametrize("cost", ["mean", "trend"])
def test_a_batch_is_fitted_as_its_problems_are(xp, Y, cost):
    both = np.stack([Y, Y[::-1] + 1e3])
    alone = [cpb.segment(one, 2, cost=cost).fitted(one) for one in both]
    xp.assert_close(cpb.segment(both, 2, cost=cost).fitted(xp.asarray(both)), np.stack(alone))


def described(Y, points, durations, kind, cycles):
    """A result that says just this of ``Y``."""
    points = np.array(points)
    changes = Changes(points, kinds=1 * (points > 0), durations=np.array(durations))
    background = Background(np.array(kind), np.zeros(Y.shape[:-1], bool), cycles=cycles)
    return replaced(cpb.segment(Y, 1), _changes=changes, _background=background)


def test_each_problem_is_fitted_with_its_own_season(rng):
    rows = np.arange(96)[:, None]
    truth = np.stack([5 * np.sin(rows * np.pi / 3), 2.0 * np.clip(rows - 39, 0, 5), rows / 4])
    truth[2] += 5 * np.cos(rows * np.pi / 3) + 9 * (rows >= 60)
    Y, cycles = truth + rng.normal(size=truth.shape) / 10, (((6, 1),), (), ((6, 1),))
    result = described(Y, [[-1], [40], [60]], [[0], [5], [1]], [0, 0, 1], cycles)
    errors = result.fitted(Y) - truth
    assert errors.std(axis=1).max() < 0.05
    np.testing.assert_allclose(result.fitted(Y)[1, 40:44], Y[1, 40:44])


def test_positive_systems_agree_with_lapack(xp, rng):
    root = rng.normal(size=(3, 5, 12))
    matrix = root @ root.mT
    solved = solve_positive(xp.asarray(matrix), xp.asarray(root))
    np.testing.assert_allclose(matrix @ to_numpy(solved), root, atol=1e-4)
