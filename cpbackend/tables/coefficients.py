"""A regression's coefficients and tests, in rounded figures."""

import numpy as np

from cpbackend.backend import to_numpy
from cpbackend.findings import Findings
from cpbackend.tables.columns import name_of
from cpbackend.tables.text import aligned, label_texts, panel_text, printable, shortened_apart

_NOISES = {
    "white": "white, that is independent and of one variance",
    "robust": "robust to correlated errors and uneven variance",
    "hac": "HAC, by the quadratic spectral kernel in each segment",
}


def coefficient_paths(result: Findings, series: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and standard errors, ``(K + 1, q)``: of one series, if each has its own."""
    levels, errors = result.coefficients, result.standard_errors
    if levels.ndim == 3:
        levels, errors = levels[:, series, :], errors[:, series, :]
    return to_numpy(levels), to_numpy(errors)


def regression_lines(result: Findings, top: int = 3, most: int | None = None) -> list[str]:
    """The coefficients of the first ``most`` segments, the tests of the path, and the noise."""
    if result.coefficients is None or not to_numpy(result.valid):
        return []
    labels = label_texts([result._time(0), *result.labels], result.times)
    starts, series, whose = list(map(printable, labels[:most])), [0], ""
    cells = {"from": starts}
    if result.coefficients.ndim == 3:
        moved = to_numpy(result.contributions).sum(axis=0)
        series = np.argsort(-moved, kind="stable")[:top].tolist()
        whose = " of the series that moved most" if len(labels) > 1 else " of the first series"
        names = shortened_apart([printable(panel_text(name_of(result, j))) for j in series])
        cells = {"series": [name for name in names for _ in starts], "from": starts * len(series)}
    paths = np.concat([np.dstack(coefficient_paths(result, j))[:most] for j in series])
    for j, column in enumerate(paths.swapaxes(0, 1)):
        heading = printable(
            f"column {j}" if result.predictors is None else str(result.predictors[j])
        )
        while heading in cells:
            heading += " "
        cells[heading] = [f"{value:.4g} ({error:.2g})" for value, error in column]
    lines = ["", f"Coefficients (standard errors){whose}:", *aligned(cells)]
    lines += [f"... and {len(labels) - len(starts):,} more segments"] * (len(labels) > len(starts))
    if result.path is not None and len(result.path) > 1:
        tests = {
            "changes": [str(k) for k in range(1, len(result.path))],
            "RSS": [f"{float(fit.rss):.5g}" for fit in result.path[1:]],
            "supF against none": [f"{f:.4g}" for f in to_numpy(result.sup_f)],
            "against one fewer": [f"{f:.4g}" for f in to_numpy(result.sequential_f)],
            "its p-value": list(map(pvalue_text, to_numpy(result.sequential_pvalues))),
        }
        lines += ["", *aligned(tests)]
    return lines + ([] if result.noise is None else ["", f"Noise: {_NOISES[result.noise]}."])


def pvalue_text(p: float) -> str:
    return "<0.0001" if p < 1e-4 else f"{p:.2g}"
