"""A monitor's evidence against its threshold."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cpbackend.inputs.labelled import Labels
from cpbackend.plotting.style import BLUE, MUTED, RED, lettering, name_axes, plain
from cpbackend.plotting.timeline import label_time, row_texts

#: The evidence is drawn up to this, so that a strong alarm does not flatten the rest.
_TOP = 1.6


def draw_evidence(
    evidence: np.ndarray, labels: list[Any], patience: float, title: str | None, figure: Any
) -> Figure:
    figure = figure or Figure(figsize=(9, 3), layout="constrained")
    axes, n, alarms = figure.add_subplot(), len(evidence), np.flatnonzero(evidence > 1)
    is_plain = len(set(map(type, labels))) == 1 and not isinstance(labels[0], tuple)
    times, shown = Labels(np.array(labels) if is_plain else labels), np.minimum(evidence, _TOP)
    axes.plot(shown, color=BLUE, linewidth=1)
    axes.axhline(1, color=RED, linewidth=0.8, linestyle="--", label="threshold")
    axes.plot(alarms, shown[alarms], "o", color=RED, markersize=4, label="alarms")
    axes.set_ylim(min(shown.min(), 0) - 0.05, _TOP + 0.1)
    plain(axes, 4)
    name_axes(axes, "evidence")
    label_time(axes, n, times)
    if title is None:
        title = f"{len(alarms) or 'No'} alarm{'s' * (len(alarms) > 1)} in {n:,} rows"
        title += "".join(f", first at {text}" for text in row_texts(alarms[:1], times))
    axes.set_title(title, loc="left", **lettering(size=11))
    axes.set_title(
        f"Dashed: the threshold at patience {patience:,.0f}", loc="right", **lettering(MUTED)
    )
    return figure
