"""`fitted` and `segments`, and the parts that `detect` fits with, against plain least squares."""

import numpy as np
import pytest
from scipy import fft

import cpbackend as cpb
from cpbackend.backend import to_numpy
from cpbackend.backend.cosines import from_cosines, to_cosines
from cpbackend.backend.positive import inverse_factor, solve_positive
from cpbackend.methods.detect.channels import split_channels
from cpbackend.methods.detect.digest import digest
from cpbackend.methods.detect.drifting import gls
from cpbackend.methods.detect.drifting.scan import RAMPS, trials
from cpbackend.stats.seasons import season_of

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


@pytest.mark.parametrize("n", [7, 16])
def test_cosines_are_the_orthonormal_transform(xp, rng, n):
    values = rng.normal(size=(n, 2))
    cosines = to_cosines(xp.asarray(values))
    xp.assert_close(cosines, fft.dct(values, axis=0, norm="ortho")[1:])
    xp.assert_close(from_cosines(cosines), values - values.mean(axis=0))


def test_positive_systems_agree_with_lapack(xp, rng):
    root = rng.normal(size=(3, 5, 12))
    matrix = root @ root.mT
    xp.assert_close(inverse_factor(xp.asarray(matrix)), np.linalg.inv(np.linalg.cholesky(matrix)))
    solved = solve_positive(xp.asarray(matrix), xp.asarray(root))
    np.testing.assert_allclose(matrix @ to_numpy(solved), root, atol=1e-4)


def test_the_scan_gives_the_gain_of_adding_each_shape(rng):
    n, ticks = 50, np.arange(50.0)
    season = season_of(ticks, ())
    y = rng.normal(size=(n, 1)).cumsum(axis=0) + rng.normal(size=(n, 1))
    problem = gls.posed(split_channels(digest(y, None, season, None, gaps=False)), season, ticks)
    problem = gls.without_parts(problem, 2)  # which pins the bow, so that no prior is left
    fit = gls.first_fit(problem, gls.Shapes(np.array([12]), np.array([False])))
    weights = fit.spectra.T**-0.5

    def rss(*columns):
        design = np.column_stack([fit.design[:, 1:], *map(to_cosines, columns)])
        return np.linalg.lstsq(weights * design, weights * problem.cosines)[1][0]

    for point in (6, 25, 33):
        bend = np.maximum(ticks - point + 1, 0)
        shapes = [np.minimum(bend, 1), bend, *(np.minimum(bend, length) for length in RAMPS)]
        for trial, shape in zip(trials(problem, fit), shapes, strict=True):
            gain = trial.pull[point, 0] ** 2 / trial.length[point, 0]
            assert gain == pytest.approx(rss() - rss(shape), rel=1e-4, abs=1e-6)
