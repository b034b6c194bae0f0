"""What a call would cost a GPU, counted on the emulated one."""

from functools import cache

import numpy as np
import pytest

import cpbackend as cpb
from bench.calls import CALLS, steps
from cpbackend.backend.engines.cupy_engine import CupyEngine
from cpbackend.capabilities import SUPPORTED

pytestmark = pytest.mark.backends("cupy")

WIDE = (100, 200_000)


@cache
def panel(shape):
    rng, (n, d) = np.random.default_rng(0), shape
    Y = rng.standard_normal(shape, np.float32)
    Y[n // 3 :] += 0.3 * rng.standard_normal(d, np.float32)
    Y[2 * n // 3 :] += 0.3 * rng.standard_normal(d, np.float32)
    return Y


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [WIDE, (2000, 2000), (200_000, 20)])
def test_cusum_moves_little_and_fills_the_device(xp, meter, shape, order):
    Y = xp.module.asarray(panel(shape), order=order)
    with meter.metered(traffic=True) as counts:
        statistic = cpb.cusum(Y)
    xp.assert_close(statistic, cpb.cusum(panel(shape)))
    assert counts.blocks["span_norms"][0] >= 500
    if shape[1] > 20:  # or the float64 arrays of one value to a row would count for much
        assert Y.nbytes <= counts.traffic <= counts.sector_traffic <= 2.5 * Y.nbytes
        assert counts.scratch <= 0.1 * Y.nbytes


@pytest.mark.parametrize(("order", "d"), [("C", WIDE[1]), ("F", 20_000)])
def test_detect_moves_little_in_all_its_passes(xp, meter, order, d):
    Y = xp.module.asarray(panel((100, d)), order=order)
    with meter.metered(traffic=True) as counts:
        found = cpb.detect(Y)
    xp.assert_equal(found.changepoints, [33, 66])
    assert max(counts.traffic, counts.sector_traffic) <= 12 * Y.nbytes
    assert counts.scratch <= 2 * Y.nbytes
    assert counts.blocks["standardize"][0] >= 500


def test_the_meter_sees_what_uncoalesced_and_unfused_code_moves(xp, meter, monkeypatch):
    Y = xp.asarray(panel((64, 2048)))
    with meter.metered(traffic=True) as counts:
        Y[:, ::8] + 1
    assert (counts.launches, counts.traffic, counts.scratch) == (1, Y.nbytes / 4, Y.nbytes / 8)
    assert counts.sector_traffic == Y.nbytes + Y.nbytes / 8
    monkeypatch.setenv("CPBACKEND_FAST", "0")
    with meter.metered(traffic=True) as counts:
        cpb.cusum(Y)
    assert counts.traffic > 10 * Y.nbytes
    assert counts.scratch > 2 * Y.nbytes


@pytest.mark.parametrize(("shape", "share", "most"), [(WIDE, 0.8, 500), ((5000, 20), 0.2, 1000)])
def test_the_lasso_is_not_bound_by_launches(xp, meter, shape, share, most):
    host = panel(shape)
    Y, lam = xp.asarray(host), share * float(cpb.lambda_max(host))
    with meter.metered() as finding:
        found = cpb.group_fused_lasso(Y, lam)
    with meter.metered() as fitting:
        fit = cpb.tv_denoise(Y, lam)
    assert max(finding.launches, fitting.launches) <= most
    xp.assert_equal(found.changepoints, cpb.group_fused_lasso(host, lam).changepoints)
    xp.assert_close(fit, cpb.tv_denoise(host, lam))


@pytest.mark.parametrize("shape", [(16, 60, 4), (16, 3000, 2)])
def test_segment_at_a_penalty_is_not_bound_by_launches(xp, rng, meter, shape):
    batch, launches = xp.asarray(rng.normal(size=shape)), []
    for Y in (batch[0], batch):
        with meter.metered() as counts:
            cpb.segment(Y, penalty="bic")
        launches.append(counts.launches)
    assert launches[1] <= 2 * launches[0] <= 1000


def test_a_repeated_row_costs_the_wide_lasso_no_more_memory(xp, meter):
    host = panel(WIDE).copy()
    host[50] = host[49]
    Y, lam = xp.asarray(host), 0.8 * float(cpb.lambda_max(host))
    with meter.metered() as counts:
        found = cpb.group_fused_lasso(Y, lam)
    xp.assert_equal(found.changepoints, cpb.group_fused_lasso(host, lam).changepoints)
    assert counts.scratch <= 1.1 * Y.nbytes


@pytest.mark.parametrize(
    ("name", "d"),
    [
        (name, d)
        for name in sorted(SUPPORTED)
        for d in ((4, 300) if CALLS[name].data is steps else (1,))
        if "batch" in SUPPORTED[name]
    ],
)
def test_a_batch_runs_as_a_batch(xp, rng, meter, monkeypatch, name, d):
    # The wide problems are cut into as many blocks as at 100 x 200,000.
    scale, width = np.prod(WIDE) // (60 * 300), CupyEngine.block_width
    monkeypatch.setattr(
        CupyEngine,
        "block_width",
        lambda self, shape, copies: width(self, (*shape[:-1], scale * shape[-1]), copies) // scale,
    )
    if d == 300:
        monkeypatch.setattr("cpbackend.methods.detect.batches._HOST_SHARE", np.inf)
    call, launches = CALLS[name], []
    batch = np.stack([call.data(rng, 60, d) for _ in range(16)]).astype(np.float32)
    batch = batch[..., None] if name == "ls_tv" else batch
    for host in (batch[0], batch):
        Y = xp.asarray(host)
        with meter.metered() as counts:
            call.run(Y)
        launches.append(counts.launches)
    assert launches[1] <= 2 * launches[0]
    for ours, theirs in zip(call.answer(Y), call.answer(batch), strict=True):
        xp.assert_close(ours, theirs, tol=1e-3)
