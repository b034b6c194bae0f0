"""Code that runs in lockstep gives each problem what it would get alone."""

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.backend import (
    arange,
    cond,
    full,
    namespace,
    slots_in_use,
    where_needed,
    while_loop,
)
from cpbackend.backend.cosines import from_cosines, to_cosines
from cpbackend.backend.lanes import in_lockstep
from cpbackend.methods.detect import lockstep

EXPRESSIONS = {
    "broadcast": lambda xp, x, i: xp.where(i[:, None] > 2, x[:4, :] * x[0, 0], 1 - x[0, :]),
    "powers": lambda xp, x, i: 2.0**x + x**2 + i[0] // 2 + 7 % (i[1] + 1),
    "sum": lambda xp, x, i: xp.sum(x, axis=1, keepdims=True) + xp.sum(x, axis=0) + xp.sum(x),
    "counts": lambda xp, x, i: xp.count_nonzero(x > 0, axis=1) + xp.argmax(x[:, 0]),
    "products": lambda xp, x, i: x @ x[0, :] + x[:, 0] @ (x[:, :1] @ x[:, 1:2].mT),
    "shared right": lambda xp, x, i: x @ full((3, 2), 1.5, x),
    "shared left": lambda xp, x, i: full((2, 6), 1.5, x) @ x[:, :1],
    "own rows": lambda xp, x, i: xp.take(x, i - 3, axis=0),
    "own columns": lambda xp, x, i: xp.take(x.mT, i, axis=-1),
    "shared table": lambda xp, x, i: xp.take(arange(10, 16, i), i),
    "search": lambda xp, x, i: xp.searchsorted(xp.sort(i), arange(-1, 7, i), side="right"),
    "order": lambda xp, x, i: xp.take_along_axis(x, xp.argsort(-x, axis=0), axis=0),
    "joins": lambda xp, x, i: xp.stack([xp.concat([i, arange(0, 2, i)])] * 2, axis=-1),
    "layout": lambda xp, x, i: xp.reshape(xp.flip(xp.permute_dims(x, (1, 0)), axis=1), (-1,)),
    "solve": lambda xp, x, i: xp.linalg.solve(x.mT @ x, x.mT),
    "cosines": lambda xp, x, i: from_cosines(to_cosines(x) ** 2),
    "needed": lambda xp, x, i: where_needed(x[:, 0] > 1, lambda rows: rows**2, x, -1.0),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_each_lane_gets_what_numpy_gives(name):
    rng = np.random.default_rng(0)
    x, i = rng.normal(size=(5, 6, 3)), rng.integers(6, size=(5, 4))

    def function(x, i):
        return EXPRESSIONS[name](namespace(x), x, i)

    alone = [function(*one) for one in zip(x, i, strict=True)]
    np.testing.assert_allclose(in_lockstep(function, x, i), alone, atol=1e-12)


def test_lanes_take_their_own_branches_and_numbers_of_steps():
    def collatz(start):
        def step(state):
            x, count = state
            return cond(x % 2 == 0, lambda: x // 2, lambda: 3 * x + 1), count + start

        return while_loop(lambda state: state[0] > 1, step, (start, 0 * start))[1] // start

    assert in_lockstep(collatz, np.array([1, 2, 3, 6, 7, 27])).tolist() == [0, 1, 7, 8, 16, 111]


def test_a_branch_is_computed_only_in_the_lanes_that_take_it():
    with np.errstate(all="raise"):
        roots = in_lockstep(
            lambda x: cond(x >= 0, lambda: x**0.5, lambda: x), np.array([4.0, -1, 9])
        )
    assert roots.tolist() == [2, -1, 3]


def test_vectors_cut_to_different_lengths_are_joined_by_their_unused_slot():
    def used(points):
        return points[: slots_in_use(points < 9)]

    points = np.array([[1, 2, 3, 9, 9], [4, 9, 9, 9, 9]])
    found = in_lockstep(lambda p: cond(p[0] < 2, lambda: used(p), lambda: used(p)), points)
    assert found.tolist() == [[1, 2, 3, 9], [4, 9, 9, 9]]


def test_a_python_branch_on_lanes_is_refused():
    with pytest.raises(TypeError, match="cond"):
        in_lockstep(lambda x: x if x > 0 else -x, np.ones(2))


def mixed(count, n, d, *, gaps=False):
    """Noise, steps, bends, walks, seasons, shocks, counts and constants, in turn."""
    rng, t = np.random.default_rng(1), np.arange(n)[:, None]
    Y, late = rng.normal(size=(count, n, d)), t >= n // 2
    Y[1::8] += 3 * late
    Y[2::8] += 0.1 * t + 0.4 * np.maximum(t - n // 2, 0)
    Y[3::8] = Y[3::8].cumsum(axis=1) + 8 * late
    Y[4::8] += 3 * np.sin(np.pi * t / 6) + 4 * late
    Y[5::8] += 9 * (t >= n // 5) - 7 * late + 12 * (t >= n - 9) + 30 * (t == 4)
    Y[6::8] = rng.poisson(np.exp(4 * t / n) * (1 + 2 * late), size=Y[6::8].shape)
    Y[7::8] = 5
    for problem in Y[gaps and 2 : count * gaps]:
        problem.flat[rng.choice(n * d, 3, replace=False)] = np.nan
    return Y


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((24, 72, 1), {}),
        ((12, 60, 1), {"missing": "skip"}),
        ((8, 48, 9), {"missing": "skip", "season": False}),
        ((8, 30, 40), {"trend": False}),
        ((8, 60, 2), {"season": 12, "max_changes": 2}),
    ],
)
def test_a_batch_finds_what_each_problem_finds_alone(shape, options):
    Y = mixed(*shape, gaps="missing" in options)
    batch = cpb.detect(Y, **options)
    alone = [cpb.detect(problem, **options) for problem in Y]
    assert batch.changepoints.shape[-1] == max(len(one.changepoints) for one in alone) > 1
    for index, one in enumerate(alone):
        used = batch.changepoints[index] > 0
        np.testing.assert_allclose(batch.statistic[index], one.statistic, rtol=1e-4, atol=1e-6)
        for name in ("changepoints", "intervals", "pvalues", "jumps", "slope_changes"):
            found = getattr(batch, name)[index][used]
            np.testing.assert_allclose(found, getattr(one, name), rtol=1e-4, atol=1e-8)
        periods = batch.periods[index]
        assert periods[~np.isnan(periods)].tolist() == one.periods.tolist()


def test_a_batch_in_several_chunks_keeps_its_order_and_shape(monkeypatch):
    monkeypatch.setattr(lockstep, "_VALUES", 4 * 40)
    places = np.arange(10, 28, 2).reshape(3, 3)
    noise = np.random.default_rng(0).normal(size=(3, 3, 40))
    result = cpb.detect((noise + 20 * (np.arange(40) >= places[..., None]))[..., None], alpha=1e-3)
    assert result.changepoints[..., 0].tolist() == places.tolist()


def test_a_bad_value_in_a_batch_is_named():
    Y = mixed(8, 30, 1)
    Y[5, 7] = np.inf
    with pytest.raises(ValueError, match=r"row 7 .*problem \(5,\)"):
        cpb.detect(Y)
