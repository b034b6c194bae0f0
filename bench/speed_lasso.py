"""The group fused LASSO and total variation denoising, each beside its peers.

python -m bench.speed_lasso [wide] [fista] [series] [small] [batch] [jax]
"""

import argparse
import importlib
import importlib.util
import time
from functools import partial

import numpy as np

import cpbackend as cpb
from bench.harness import print_table, race, verdict
from cpbackend.solvers.proximal import accelerated_step, at_rest, row_norms, shrink_rows
from cpbackend.solvers.steps import correlations

GAP = 1e-8


def staircase(beta, weights):
    """The centred signal that jumps by ``weights * beta``."""
    signal = np.cumulative_sum(weights[:, None] * beta, axis=0, include_initial=True)
    return signal - signal.mean(axis=0)


def panel(*shape, changes=3, dtype=np.float64):
    """Unit noise around levels that change, by unit normal amounts, at evenly spaced times."""
    rng = np.random.default_rng(0)
    *batch, _, d = shape
    Y = rng.standard_normal(shape, dtype)
    for rows in np.array_split(Y, changes + 1, axis=-2):
        rows += rng.standard_normal((*batch, 1, d), dtype)
    return Y


def optional(name):
    if importlib.util.find_spec(name) is None:
        print(f"\n{name} is not installed, so it is skipped.")
        return None
    return importlib.import_module(name)


def once(run):
    start = time.perf_counter()
    value = run()
    return time.perf_counter() - start, value


def objective(Y, fit, lam):
    variation = row_norms(np.diff(fit, axis=0)) @ (1 / cpb.weights.standard(len(Y)))
    return np.sum((Y - fit) ** 2) / 2 + lam * variation


def plain_fista(Y, lam):
    """FISTA with restarts on equation 5.2, with products by running sums and no working set."""
    w, mean = cpb.weights.standard(len(Y)), Y.mean(axis=0)
    Y, top = Y - mean, np.ones((len(w), 1))
    for _ in range(20):  # the power method
        top = correlations(staircase(top / np.linalg.norm(top), w), w)
    step_size = 1 / np.linalg.norm(top)

    def gradient(beta):
        return correlations(staircase(beta, w) - Y, w)

    def gap(beta):
        residual = Y - staircase(beta, w)
        dual = residual * min(1, lam / row_norms(correlations(residual, w)).max())
        primal = np.vdot(residual, residual) / 2 + lam * row_norms(beta).sum()
        return 1 - np.vdot(dual, Y - dual / 2) / primal

    state, prox = at_rest(np.zeros_like(Y[1:])), partial(shrink_rows, radius=lam * step_size)
    while gap(state.point) > GAP:
        for _ in range(20):
            state = accelerated_step(state, gradient, prox, step_size)
    return mean + staircase(state.point, w)


def by_cvxpy(cp, Y, lam):
    fit = cp.Variable(Y.shape)
    variation = cp.norm(fit[1:] - fit[:-1], axis=1) @ (1 / cpb.weights.standard(len(Y)))
    cp.Problem(cp.Minimize(cp.sum_squares(Y - fit) / 2 + lam * variation)).solve("CLARABEL")
    return fit.value


def wide():
    def row(dtype):
        Y = panel(100, 500_000, dtype=dtype)
        lam = cpb.lambda_max(Y) / 2
        lasso = partial(cpb.group_fused_lasso, Y, lam, tol=GAP)
        path = partial(cpb.group_fused_lasso_path, Y)
        seconds = race({"product": lambda: Y @ Y.T, "lasso": lasso, "path": path}, rounds=5)
        ratio, gap = seconds["lasso"] / seconds["product"], float(lasso().duality_gap)
        met = verdict(ratio <= 3 and gap <= GAP)
        return [dtype, *seconds.values(), gap, ratio, "3 (aim 1.2)", met]

    header = ["dtype", "Y @ Y.T, s", "LASSO, s", "path of 20, s", "gap", "ratio", "target", ""]
    print_table("100 x 500,000 at λ_max / 2", header, map(row, ["float64", "float32"]))


def beside_peers(n, d, share, target):
    cp, Y = optional("cvxpy"), panel(n, d)
    lam = share * cpb.lambda_max(Y)
    ours = race({"": lambda: cpb.group_fused_lasso(Y, lam, tol=GAP)})[""]
    best = objective(Y, cpb.tv_denoise(Y, lam, tol=GAP), lam)

    def row(name, solver, target=None):
        seconds, fit = once(lambda: solver(Y, lam))
        judged = [target, verdict(seconds >= target * ours)] if target else ["", ""]
        return [name, seconds, objective(Y, fit, lam) / best - 1, seconds / ours, *judged]

    rows = [["group_fused_lasso", ours, 0, 1, "", ""], row("plain FISTA", plain_fista, target)]
    if cp:
        rows.append(row("CVXPY (Clarabel)", partial(by_cvxpy, cp)))
    header = ["solver", "seconds", "objective over ours, less 1", "times ours", "target", ""]
    print_table(f"{n} x {d} at {share} λ_max", header, rows)


def series():
    if not (condat := optional("TVDCondat2013")):
        return
    optional("numba")
    y = panel(1_000_000, 1, changes=99)[:, 0]

    def row(lam):
        ours = partial(cpb.tv_denoise, y, lam, weights="simple")
        peers = {f.__name__: partial(f, y, lam) for f in (condat.tvd_2013, condat.tvd_2017)}
        seconds = race({"ours": ours, **peers}, rounds=5)
        ratio = seconds["ours"] / min(seconds[name] for name in peers)
        difference = float(np.abs(ours() - condat.tvd_2013(y, lam)).max())
        return [lam, *seconds.values(), difference, ratio, 2, verdict(ratio <= 2)]

    header = ["λ", "tv_denoise, s", "tvd_2013, s", "tvd_2017, s", "largest difference"]
    header += ["ratio to the faster", "target", ""]
    print_table("One series of a million points", header, map(row, [1, 30, 1000]))


def batch():
    optional("numba")
    Y, sample = panel(10_000, 100, 50), 100

    def row(function, share):
        lam = share * cpb.lambda_max(Y)
        runners = {
            "batch": lambda: function(Y, lam),
            "loop": lambda: [function(Y[i], lam[i]) for i in range(sample)],
        }
        together, loop = race(runners, rounds=1).values()
        loop *= len(Y) / sample
        met = verdict(loop >= 10 * together)
        return [function.__name__, share, together, loop, loop / together, 10, met]

    header = ["function", "λ / λ_max", "batch, s", f"loop, s (scaled from {sample})", "gain"]
    cases = [(cpb.group_fused_lasso, 0.5), (cpb.group_fused_lasso, 0.1), (cpb.tv_denoise, 0.5)]
    print_table("10,000 problems of 100 x 50", [*header, "target", ""], (row(*c) for c in cases))


def under_jit():
    if not (jax := optional("jax")):
        return
    Y = jax.numpy.asarray(panel(100, 50, dtype=np.float32))
    lam = cpb.lambda_max(Y) / 2
    gradient = jax.grad(lambda Y, lam: (cpb.tv_denoise(Y, lam) ** 2).sum(), argnums=(0, 1))

    def row(name, function):
        compiling, run = once(lambda: jax.jit(function).lower(Y, lam).compile())
        return [name, compiling, race({"": lambda: jax.block_until_ready(run(Y, lam))})[""]]

    functions = {"group_fused_lasso": cpb.group_fused_lasso, "gradient of tv_denoise": gradient}
    rows = (row(*item) for item in functions.items())
    print_table("100 x 50 in float32 under jit", ["function", "compile, s", "run, s"], rows)


PARTS = {
    "wide": wide,
    "fista": partial(beside_peers, 1000, 50, 0.1, target=30),
    "series": series,
    "small": partial(beside_peers, 100, 50, 0.5, target=None),
    "batch": batch,
    "jax": under_jit,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)} (all)")
    names = parser.parse_args().parts or list(PARTS)
    if unknown := set(names) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    for name in names:
        PARTS[name]()
