"""From blocks of rows to the places where a regression may change: Shi, Wu and Jin, section 3.

Everything here is on the host, and free of units: the predictors are whitened over the whole
sample, and the response is measured in standard deviations of the noise.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from statistics import median

from cpbackend.backend import Array, like, namespace
from cpbackend.methods.regression.penalised import Estimate, FusedRegression
from cpbackend.methods.regression.penalties import Lasso, Mcp, Scad
from cpbackend.methods.regression.sample import Sample, Window
from cpbackend.methods.regression.split_tests import chi2_quantile

CONCAVE_PENALTIES: dict[str, type[Scad | Mcp]] = {"scad": Scad, "mcp": Mcp}


def block_edges(n: int, count: int) -> list[int]:
    """The ``count + 1`` edges. The first block takes the spare rows, up to thrice the others."""
    size, spare = divmod(n, count)
    first = min(spare, 2 * size)
    sizes = [size + first] + [size + (b < spare - first) for b in range(count - 1)]
    return [0, *accumulate(sizes)]


def short_block_count(n: int, q: int) -> int:
    """How many blocks of about ``sqrt(n) / 2`` rows there are, each long enough to fit."""
    return max(1, n // max(math.isqrt(n) // 2, 2 * q + 2))


def noise_variance(data: Sample) -> float:
    """The residual variance pooled over short blocks, less those that seem to hold a change."""
    blocks = list(pairwise(block_edges(data.n, short_block_count(data.n, data.q))))
    fits, whole = data.fit(blocks), data.fit([(0, data.n)])
    freedom = like([stop - start for start, stop in blocks], fits.rss) - fits.rank
    variances, typical = fits.rss / freedom, float(median(freedom.tolist()))
    spread = chi2_quantile(1e-3, typical) / chi2_quantile(0.5, typical)
    clean = variances <= spread * median(variances.tolist())
    pooled = (fits.rss * clean).sum() / (freedom * clean).sum()
    # An exact fit has no noise, but the solver needs a unit that it can tell from rounding.
    floor = (whole.rounding[0] + 1e-18 * whole.rss[0]) / data.n
    return float(max(pooled, floor)) or 1.0


@dataclass(frozen=True)
class Blocks:
    """Blocks whose loss at whitened coefficients φ is ``½ ||targets[b] - roots[b] @ φ||²``."""

    edges: list[int]
    roots: Array  #: (B, q, q)
    targets: Array  #: (B, q)

    @classmethod
    def of(cls, data: Sample, count: int, variance: float) -> "Blocks":
        edges = block_edges(data.n, count)
        fits, whole = data.fit(list(pairwise(edges))), data.fit([(0, data.n)])
        targets = fits.root @ (fits.coefficients - whole.coefficients)[..., None]
        roots = fits.root @ whole.inverse_root * math.sqrt(data.n)
        return cls(edges, roots, targets[..., 0] / math.sqrt(variance))

    def window(self, first: int, last: int, margin: int) -> Window:
        """The rows of the blocks from ``first`` to ``last``, and ``margin`` more on each side.

        The margin lets a split fall on any row of the blocks, however short they are.
        """
        start, stop = self.edges[max(first, 0)], self.edges[min(last + 1, len(self.edges) - 1)]
        return max(start - margin, 0), min(stop + margin, self.edges[-1])

    def suspects(self, alpha: float) -> list[int]:
        """The blocks whose two neighbours disagree, by the χ² test of section 3.1."""
        xp = namespace(self.roots)
        count, q = self.targets.shape
        sides = [[max(b - 1, 0), min(b + 1, count - 1)] for b in range(count)]
        roots = xp.reshape(self.roots[sides, ...], (count, 2 * q, q))
        targets = xp.reshape(self.targets[sides, ...], (count, 2 * q, 1))
        ridge = 1e-12 * self.edges[-1] * xp.eye(q)
        common = xp.linalg.solve(roots.mT @ roots + ridge, roots.mT @ targets)
        wald = xp.sum((targets - roots @ common) ** 2, axis=(-2, -1))
        return peaks(wald.tolist(), chi2_quantile(alpha, 2 * q))

    def adaptive_lasso(self, alpha: float) -> Estimate:
        """Equation 13, with lighter weights around the `suspects`, at the λ of least BIC."""
        problem, scale = self._problem, self._scale()
        count, n = len(self.edges) - 1, self.edges[-1]
        favoured = {edge for block in self.suspects(alpha) for edge in (block, block + 1)}
        weights = like([math.sqrt(count / n) if r in favoured else 1 for r in range(count)], scale)
        scale = scale * weights[:, None]

        # λ is a threshold on standardised CUSUMs. At the last, noise would fill every block.
        lam, last = 8.0, 2 / math.sqrt(count)
        best = current = problem.solve(Lasso(lam, scale))
        least, worse, converged = 0.0, 0, current.converged
        while (lam := lam / 2) >= last and worse < 2:
            current = problem.solve(Lasso(lam, scale), current)
            added = int((current.theta[1:] != 0).sum() - (best.theta[1:] != 0).sum())
            change = 2 * problem.loss_change(best, current) + added * math.log(n)
            best, worse = (current, 0) if change < least else (best, worse + (added > 0))
            converged &= current.converged
        return Estimate(best.theta, best.pull, converged)

    def concave(self, penalty: str, start: Estimate) -> Estimate:
        """A SCAD or MCP estimate at the paper's ``λ = σ sqrt(2 log(p) / n)``.

        From zero, descent stops in a local minimum that overlooks short segments.
        """
        lam = math.sqrt(2 * math.log(max(len(self.edges) - 2, 2)))
        return self._problem.solve(CONCAVE_PENALTIES[penalty](lam, self._scale()), start)

    def steps(self, solution: Estimate) -> list[float]:
        """The step before each block, if over ``sqrt(2 / n)``: step 3's 0.02 at n = 5000."""
        sizes = abs(solution.theta[1:]).max(axis=-1)
        return [0.0, *(sizes * (sizes > math.sqrt(2 / self.edges[-1]))).tolist()]

    def leading_steps(self, solution: Estimate) -> list[int]:
        """The blocks that a change begins. Adjacent steps are one change, unless they turn back."""
        sizes, theta = self.steps(solution), solution.theta
        opposed = namespace(theta).vecdot(theta[:-1], theta[1:]) < 0
        turns = [b for b in range(len(sizes) - 1) if sizes[b] and sizes[b + 1] and opposed[b]]
        return sorted({*peaks(sizes, 0), *turns, *(b + 1 for b in turns)})

    @cached_property
    def _problem(self) -> FusedRegression:
        cross = self.roots.mT @ self.targets[..., None]
        return FusedRegression(self.roots.mT @ self.roots, cross[..., 0])

    def _scale(self) -> Array:
        """The norm of each step's centred column, which is zero for the first block's."""
        n = self.edges[-1]
        norms = like([math.sqrt(edge * (n - edge) / n) for edge in self.edges[:-1]], self.targets)
        return namespace(norms).broadcast_to(norms[:, None], self.targets.shape)


def peaks(values: list[float], threshold: float) -> list[int]:
    """The places of values over ``threshold``, largest first, each silencing its neighbours."""
    chosen: set[int] = set()
    for i in sorted(range(len(values)), key=values.__getitem__, reverse=True):
        if values[i] > threshold and not {i - 1, i + 1} & chosen:
            chosen.add(i)
    return sorted(chosen)
