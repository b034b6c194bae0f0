"""JAX arrays whose panels are spread over four devices.

The number of devices is fixed when JAX starts, so the checks run in a process of their own.
"""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from math import prod

import numpy as np
import pytest

import cpbackend as cpb

jax = pytest.importorskip("jax")

N, D = 24, 4000
COLLECTIVE = re.compile(r"= (.*?) (?:all-\w+|all-to-all|collective-\w+|reduce-scatter)[\w-]*\(")
ANSWERS = {
    "cusum": cpb.cusum,
    "covariance": cpb.covariance,
    "summarize": lambda Y: cpb.summarize(Y).gram,
    "locate": lambda Y: cpb.locate(Y).statistic,
    "segment": lambda Y: cpb.segment(Y, 2).rss,
    "group_fused_lasso": lambda Y: cpb.group_fused_lasso(Y, 1000.0).statistic,
    "group_fused_lars": lambda Y: cpb.group_fused_lars(Y, 2).is_change,
    "detect": lambda Y: cpb.detect(Y).is_change,
}


def four_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="module")
def elsewhere():
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, initializer=four_devices) as pool:
        yield lambda check, *args: pool.submit(check, *args).result()


def panel():
    rng = np.random.default_rng(0)
    return rng.normal(size=(N, D)) + rng.normal(size=D) + (np.arange(N) >= 15)[:, None]


def sharded(Y, kind, spec=(None, ("x", "y"))):
    types = (getattr(jax.sharding.AxisType, kind),) * 2
    mesh = jax.make_mesh((2, 2), ("x", "y"), types, devices=jax.devices("cpu"))
    return jax.device_put(Y, jax.NamedSharding(mesh, jax.P(*spec)))


def largest_message(program):
    """The most values that one collective of a compiled program carries."""
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(COLLECTIVE.findall(program.as_text())))
    return max(prod(map(int, filter(None, shape.split(",")))) for shape in shapes)


def under_jit(name, kind):
    Y = sharded(panel(), kind)
    program = jax.jit(ANSWERS[name]).lower(Y).compile()
    return np.asarray(program(Y)), largest_message(program)


# On automatic axes the compiler could choose to gather; on explicit ones it cannot, so the
# functions that are slow to compile are only traced there.
@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "Auto") for name in ANSWERS if name != "detect"]
    + [pytest.param("detect", "Auto", marks=pytest.mark.slow)]
    + [(name, "Explicit") for name in ("cusum", "covariance", "segment")],
)
def test_under_jit_the_answer_is_the_same_and_no_panel_moves(elsewhere, name, kind):
    actual, message = elsewhere(under_jit, name, kind)
    expected = np.asarray(ANSWERS[name](panel()), float)
    np.testing.assert_allclose(actual, expected, atol=1e-7 * expected.max())
    assert message < N * D / 16


def traced_shape(name):
    return jax.eval_shape(ANSWERS[name], sharded(panel(), "Explicit")).shape


@pytest.mark.parametrize("name", ["locate", "group_fused_lasso", "group_fused_lars", "detect"])
def test_explicit_axes_pass_jaxs_checks(elsewhere, name):
    assert elsewhere(traced_shape, name) == (N - 1,)


def scratch_bytes(kind):
    """Of a panel of 192 MB on each device, which is only described."""
    sharding = sharded(panel(), "Auto" if kind == "hidden" else kind).sharding
    if kind == "hidden":
        function, sharding = jax.jit(cpb.covariance, in_shardings=sharding), None
    else:
        function = jax.jit(cpb.covariance)
    program = function.lower(jax.ShapeDtypeStruct((N, 4_000_000), float, sharding=sharding))
    return program.compile().memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize("kind", ["Auto", "Explicit", "hidden"])
def test_each_device_works_in_blocks(elsewhere, kind):
    assert elsewhere(scratch_bytes, kind) < 30e6


def gathered():
    def gather(Y):
        return jax.sharding.reshard(Y, jax.NamedSharding(jax.typeof(Y).sharding.mesh, jax.P()))

    Y = sharded(panel(), "Explicit")
    with jax.set_mesh(Y.sharding.mesh):
        return largest_message(jax.jit(gather).lower(Y).compile())


def test_a_gather_would_be_seen(elsewhere):
    assert elsewhere(gathered) >= N * D / 4


def eagerly(kind, spec):
    Y = panel()
    found = np.asarray(cpb.locate(sharded(Y, kind, spec)).statistic)
    Y[5, 3001] = np.nan
    with pytest.raises(ValueError, match="row 5 of panel 3001"):
        cpb.cusum(sharded(Y, kind, spec))
    return found


@pytest.mark.parametrize(
    ("kind", "spec"), [("Auto", (None, ("y", "x"))), ("Auto", ("x",)), ("Explicit", ("x", "y"))]
)
def test_any_sharding_without_jit(elsewhere, kind, spec):
    np.testing.assert_allclose(elsewhere(eagerly, kind, spec), cpb.locate(panel()).statistic)


def gradient(kind):
    return np.asarray(jax.jit(jax.grad(lambda Y: cpb.cusum(Y)[14]))(sharded(panel(), kind)))


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_gradients(elsewhere, kind):
    contrast = ((np.arange(N) < 15) - 15 / N) / (15 / N * (1 - 15 / N)) ** 0.5
    expected = 2 * np.outer(contrast, contrast @ panel())
    np.testing.assert_allclose(elsewhere(gradient, kind), expected, atol=1e-9)


def on_the_last_device():
    Y = cpb.asarray(panel(), backend="jax", device="cpu:3")
    sources = (Y, cpb.stream(panel(), backend="jax", device="cpu:3"))
    return [cpb.locate(source).changepoints.device.id for source in sources]


def test_results_stay_on_the_device_that_was_named(elsewhere):
    assert elsewhere(on_the_last_device) == [3, 3]
