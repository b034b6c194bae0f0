"""Every float that a function returns has the right derivative, or is documented as constant."""

import jax
import numpy as np
import pytest
import torch

import cpbackend as cpb
from bench.calls import CALLS, steps
from cpbackend.backend import to_numpy
from cpbackend.capabilities import SUPPORTED
from tests.table import call_of, having

pytestmark = pytest.mark.backends("jax64", "torch")

#: The table in docs/gradients.md. Any other float of a result is constant.
DIFFERENTIABLE = {
    "summarize": ("gram",),
    "locate": ("statistic",),
    "detect": ("jumps", "levels", "slope_changes"),
    "segment": ("rss",),
    "group_fused_lars": ("rss",),
    "ls_tv": ("rss",),
}


def gradient(xp, function, *inputs):
    """Of a scalar function, in each input, on the host."""
    inputs = [xp.asarray(x) for x in inputs]
    if xp.name != "torch":
        return jax.grad(lambda inputs: function(*inputs))(inputs)
    value = function(*(x.requires_grad_() for x in inputs))
    if not value.requires_grad:
        return [np.zeros(x.shape) for x in inputs]
    return [to_numpy(x) for x in torch.autograd.grad(value, inputs)]


def assert_right(xp, rng, function, *inputs, symmetric=False):
    """A random projection of the Jacobian, against finite differences on NumPy."""
    directions = [rng.normal(size=np.shape(x)) for x in inputs]
    directions = [v + v.T for v in directions] if symmetric else directions
    above, below = (
        function(*(x + step * v for x, v in zip(inputs, directions, strict=True)))
        for step in (1e-5, -1e-5)
    )
    cotangent = rng.normal(size=above.shape)
    used = tuple(map(slice, above.shape))  # a trace keeps the unused slots
    found = gradient(xp, lambda *x: (xp.asarray(cotangent) * function(*x)[used]).sum(), *inputs)
    slope = np.vdot(cotangent, above - below) / 2e-5
    assert sum(map(np.vdot, found, directions)) == pytest.approx(slope, rel=1e-3, abs=1e-7)


def floats_of(result):
    if hasattr(result, "shape"):
        return {"": result}
    public = {key: getattr(result, key) for key in dir(result) if not key.startswith("_")}
    return {key: x for key, x in public.items() if "float" in str(getattr(x, "dtype", ""))}


@pytest.mark.parametrize("name", sorted(CALLS))
def test_each_float_is_right_or_constant_or_refused(xp, rng, name):
    run, x = CALLS[name].run, CALLS[name].data(rng, 30, 8)
    outputs = floats_of(run(x))
    if xp.name != "torch" and ("jit" not in SUPPORTED[name] or name == "weights.convex"):
        with pytest.raises((TypeError, ValueError), match=r"traced|Reverse-mode"):
            gradient(xp, lambda x: sum(y.sum() for y in floats_of(run(x)).values()), x)
        return
    right = {"", *DIFFERENTIABLE.get(name, ())}
    for key in outputs.keys() & right:
        symmetric = name == "weights.exact"
        assert_right(xp, rng, lambda x, key=key: floats_of(run(x))[key], x, symmetric=symmetric)
    if constant := outputs.keys() - right:

        def total(x):
            found = floats_of(run(x))
            return sum(found[key].sum() for key in constant)

        assert not np.any(gradient(xp, total, x)[0])


def dependent(rng, n, d):
    noise = rng.normal(size=(n + 1, d))
    return noise[1:] + noise[:-1]


@pytest.mark.parametrize(
    "function",
    [
        cpb.cusum,
        cpb.lambda_max,
        cpb.weights.estimate,
        lambda Y: cpb.tv_denoise(Y, 60.0),
        lambda Y: cpb.functional.scores(Y, 2),
        lambda Y: cpb.segment(Y, 2).rss,
        lambda Y: cpb.group_fused_lars(Y, 2).rss,
    ],
    ids=["cusum", "lambda_max", "estimate", "tv_denoise", "scores", "segment", "lars"],
)
def test_repeated_rows_and_constant_panels_put_no_nan_in_a_gradient(xp, rng, function):
    Y = steps(rng, 30, 130) + dependent(rng, 30, 130)
    Y[:, 100:], Y[3:9] = 1.0, Y[3]
    assert np.isfinite(gradient(xp, lambda Y: (function(Y) ** 3).sum(), Y)[0]).all()


@pytest.mark.parametrize("background", ["gaps", "trend and season"])
def test_what_detect_fits_on_other_backgrounds(xp, rng, background):
    time = np.arange(48)[:, None]
    Y, missing = rng.normal(size=(48, 3)) + 8 * (time >= 20), "raise"
    Y[30, 1] += 40
    if background == "gaps":
        Y[5:8, 0], missing = np.nan, "skip"
    else:
        Y += time + 6 * np.sin(time * np.pi / 3)
    found = cpb.detect(Y, missing=missing)
    assert found.changepoints.tolist() == [20]
    assert_right(xp, rng, found.fitted, Y)
    if xp.name == "torch":  # JAX takes a minute to compile the search
        # A jump follows a step at its change, and neither the level nor the other series.
        (slope,) = gradient(xp, lambda Y: cpb.detect(Y, missing=missing).jumps[0, 0], Y)
        sums = [slope[:20].sum(axis=0), slope[20:].sum(axis=0)]
        np.testing.assert_allclose(sums, [[-1, 0, 0], [1, 0, 0]], atol=1e-6)


@pytest.mark.parametrize("cost", ["trend", "normal", "poisson", "rbf"])
@pytest.mark.backends("torch")
def test_the_rss_of_each_cost(xp, rng, cost):
    for d in (2, 30):
        options = {"cost": cost, "gamma": 0.1} if cost == "rbf" else {"cost": cost}
        Y = 1 + np.abs(steps(rng, 24, d))
        assert_right(xp, rng, lambda Y, options=options: cpb.segment(Y, 2, **options).rss, Y)


def test_estimated_weights_of_dependent_noise(xp, rng):
    assert_right(xp, rng, cpb.weights.estimate, dependent(rng, 30, 400))


@pytest.mark.parametrize("shape", [(20, 1), (20, 3), (12, 20), (2, 3, 8, 40)])
def test_tv_denoise_in_its_data_penalty_and_weights(xp, rng, shape):
    Y, weights = rng.normal(size=shape), rng.uniform(1, 2, shape[-2] - 1)
    lam = 0.6 * cpb.lambda_max(Y, weights=weights)
    assert_right(xp, rng, lambda Y, lam, w: cpb.tv_denoise(Y, lam, weights=w), Y, lam, weights)


@pytest.mark.backends("torch")
def test_tv_denoise_when_the_problem_is_too_large_for_the_host(xp, rng, nothing_is_small):
    for shape in [(2, 20, 3), (2, 8, 40)]:
        Y = rng.normal(size=shape)
        assert_right(xp, rng, cpb.tv_denoise, Y, 0.6 * cpb.lambda_max(Y))


@pytest.mark.backends("torch")
def test_a_derivative_that_would_be_lost_is_an_error(xp, rng):
    Y, lam = xp.asarray(rng.normal(size=(12, 3))), xp.asarray(1.0).requires_grad_()
    for loss in (
        lambda Y: cpb.tv_denoise(Y, 1.0).square().sum(),
        lambda Y: cpb.tv_denoise(Y, 1)[0, 0],
    ):
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            torch.autograd.functional.hessian(loss, Y)
    with pytest.raises(TypeError, match="requires a gradient"):
        cpb.tv_denoise(to_numpy(Y), lam)
    with pytest.raises(TypeError, match="Stack them"):
        cpb.cusum(Y, weights=[lam] * 11)


@pytest.mark.backends("torch")
def test_a_fit_may_be_written_to_but_its_data_may_not(xp, rng):
    Y = xp.asarray(rng.normal(size=(12, 3))).requires_grad_()
    cpb.tv_denoise(Y, 1.0).mul_(2).sum().backward()
    xp.assert_close(Y.grad, np.full((12, 3), 2.0))  # the fit keeps each panel's sum
    fit = cpb.tv_denoise(data := Y + 1, 1.0)
    data += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        fit.sum().backward()


def assert_same_when_compiled(xp, function, x):
    """A whole training step is compiled, so Dynamo meets the rules of the backward pass too."""

    def step(x):
        function(2 * x).square().sum().backward()

    plain, compiled = (xp.asarray(x).requires_grad_() for _ in range(2))
    step(plain)
    torch.compiler.reset()
    torch.compile(step, backend="aot_eager")(compiled)
    xp.assert_close(compiled.grad, to_numpy(plain.grad))


#: Dynamo reads the gradient of each tensor that crosses a break in its graph.
compiling = pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")


@compiling
@pytest.mark.backends("torch")
@pytest.mark.parametrize("name", sorted({*having("grad"), *DIFFERENTIABLE}))
def test_d7_every_gradient_under_torch_compile(xp, rng, name):
    call, fields = call_of(name), DIFFERENTIABLE.get(name)
    function = (lambda x: getattr(call.run(x), fields[0])) if fields else call.run
    assert_same_when_compiled(xp, function, call.data(rng, 30, 8))


@compiling
@pytest.mark.backends("torch")
def test_d7_labelled_data_and_a_fit_under_torch_compile(xp, rng):
    def fit(Y):
        labelled = cpb.LabelledPanel(Y)
        return cpb.tv_denoise(labelled, 9.0) + cpb.locate(labelled).fitted(labelled)

    assert_same_when_compiled(xp, fit, steps(rng, 30, 8))
