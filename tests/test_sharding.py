"""JAX arrays whose series or problems are spread over four devices.

The number of devices is fixed when JAX starts, so the checks run in a process of their own.
"""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from math import prod

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.capabilities import SUPPORTED
from tests.table import call_of, having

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


# The library makes explicit axes automatic, so a few functions show that for all.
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


LAYOUTS = ["series-Auto", "batch-Auto", "series-Explicit", "batch-Explicit", "shard_map-Explicit"]
#: These take many seconds to compile.
ITERATIVE = ("detect", "tv_denoise", "group_fused_lasso", "group_fused_lasso_path")


def in_layout(name, layout, d, is_run):
    """What ``name`` returns on a mesh, with any gradient, and what NumPy does for each problem."""
    (split, kind), call, rng = layout.split("-"), call_of(name), np.random.default_rng(0)
    inputs = np.stack([call.data(rng, N, d) for _ in range(2)])
    expected = [np.stack(parts) for parts in zip(*map(call.answer, inputs), strict=True)]
    direction = rng.normal(size=inputs.shape[1:])

    def loss(x):
        return (call.answer(x)[0] ** 2).sum()

    def answer(x):
        if "grad" not in SUPPORTED[name]:
            return call.answer(x)
        return *call.answer(x), (jax.grad(loss)(x) * direction).sum(
            tuple(range(-direction.ndim, 0))
        )

    if "grad" in SUPPORTED[name]:
        steps = [loss(x + 1e-5 * direction) - loss(x - 1e-5 * direction) for x in inputs]
        expected.append(np.array(steps) / 2e-5)
    if split == "series":
        x = sharded(inputs[0], kind, (*[None] * (inputs.ndim - 2), "y"))
        function, expected = answer, [each[0] for each in expected]
    else:
        x = sharded(inputs, kind, ("x",))
        function = answer if "batch" in SUPPORTED[name] and name != "ls_tv" else jax.vmap(answer)
    if split == "shard_map":  # nothing varies along the mesh's other axis, nor may it seem to
        function = jax.shard_map(function, in_specs=jax.P("x"), out_specs=jax.P("x"))
    with jax.set_mesh(x.sharding.mesh):
        if is_run:
            return [np.asarray(each) for each in jax.jit(function)(x)], expected
        return [each.shape for each in jax.eval_shape(function, x)], expected


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", having("jit", slow=["detect"]))
def test_d5_d6_every_function_passes_the_checks_of_a_mesh(elsewhere, name, layout):
    shapes, expected = elsewhere(in_layout, name, layout, 8, False)
    assert shapes == [each.shape for each in expected]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "layout"),
    [(name, x) for name in having("jit") for x in LAYOUTS[2:] if name not in ITERATIVE]
    + [("tv_denoise", "shard_map-Explicit"), ("group_fused_lasso", "series-Explicit")],
)
def test_d5_d6_every_layout_gives_numpy_s_answer(elsewhere, name, layout):
    for ours, theirs in zip(*elsewhere(in_layout, name, layout, 8, True), strict=True):
        theirs = theirs.astype(float)
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * abs(theirs).max())


def layouts_of_results():
    Y = sharded(np.ones((2, N, 8)), "Explicit", ("x", None, "y"))

    def results(Y):
        labelled = cpb.functional.panel(cpb.LabelledPanel(Y.sum(0), times=range(N)), np.ones(8))
        return cpb.panel_cusums(Y), cpb.cusum(Y), cpb.segment(Y, 1).fitted(Y), labelled.values

    def by_mapping(Y):
        return jax.vmap(lambda one: cpb.segment(one, 2).is_change)(Y)

    with jax.set_mesh(Y.sharding.mesh):
        found = [*jax.jit(results).trace(Y).jaxpr.out_avals, jax.eval_shape(by_mapping, Y)]
    return [tuple(x.sharding.spec) for x in found]


def test_results_are_split_as_the_data_are_on_explicit_axes(elsewhere):
    whole = ("x", None, "y")
    assert elsewhere(layouts_of_results) == [whole, ("x", None), whole, (None, "y"), ("x", None)]


def in_xarray():
    import xarray

    Y = sharded(panel()[:, :8], "Explicit", (None, "y"))
    array = xarray.DataArray(Y, dims=("time", "site"))
    return [np.asarray(cpb.cusum(data)) for data in (array, array.to_dataset(name="a"))]


def test_an_explicit_mesh_inside_xarray(elsewhere):
    pytest.importorskip("xarray")
    np.testing.assert_allclose(elsewhere(in_xarray), [cpb.cusum(panel()[:, :8])] * 2)


def summed_over_devices():
    def locate(shard):
        return cpb.segment(cpb.summarize(shard), 1).rss[None], jax.lax.psum(cpb.cusum(shard), "y")

    Y = sharded(panel(), "Auto", (None, "y"))
    specs = {"in_specs": Y.sharding.spec, "out_specs": (jax.P("y"), jax.P())}
    return jax.device_get(jax.jit(jax.shard_map(locate, mesh=Y.sharding.mesh, **specs))(Y))


def test_d6_in_shard_map_each_device_s_series_are_a_panel(elsewhere):
    rss, total = elsewhere(summed_over_devices)
    np.testing.assert_allclose(rss, [cpb.segment(half, 1).rss for half in np.hsplit(panel(), 2)])
    np.testing.assert_allclose(total, cpb.cusum(panel()))


def with_a_penalty_for_each_device():
    def slopes(Y, lam):
        return jax.grad(lambda Y, lam: cpb.tv_denoise(Y, lam[0]).var(), (0, 1))(Y, lam)

    lam = sharded(np.ones(2), "Auto", ("x",))
    specs = (jax.P(), jax.P("x"))
    function = jax.shard_map(slopes, mesh=lam.sharding.mesh, in_specs=specs, out_specs=specs)
    return [x.shape for x in jax.eval_shape(function, panel()[:, :40], lam)]


def test_d6_only_the_penalty_differs_between_devices(elsewhere):
    assert elsewhere(with_a_penalty_for_each_device) == [(N, 40), (2,)]


def untraced(name, is_set):
    host = call_of(name).data(np.random.default_rng(0), N, 8)
    Y = sharded(host, "Explicit", (None, "y"))
    with jax.set_mesh(Y.sharding.mesh) if is_set else nullcontext():
        found = call_of(name).run(Y)
        return found.labels, np.asarray(found.fitted(Y)), host


@pytest.mark.parametrize(("name", "is_set"), [("detect_each", False), ("segment", True)])
def test_an_explicit_mesh_outside_a_trace(elsewhere, name, is_set):
    labels, fit, host = elsewhere(untraced, name, is_set)
    expected = call_of(name).run(host)
    assert labels == expected.labels
    np.testing.assert_allclose(fit, expected.fitted(host))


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
