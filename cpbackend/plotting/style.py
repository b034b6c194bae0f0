"""Colours, and text that is never read as a formula."""

import textwrap
from collections.abc import Sequence
from functools import cache
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.text import Text

from cpbackend.tables import printable, shortened, shortened_apart

INK = "#1d2733"
MUTED = "#66717e"
RULE = "#d3d8de"
SERIES = "#8496a9"
PALE = "#b9c5d2"
BLUE = "#1f5f99"
RED = "#c2412d"
AMBER = "#e9a820"
PURPLE = "#7b3fa0"
GREEN = "#0b7a5c"
#: Blue for below and red for above, which colour-blind readers can tell apart.
HEAT = LinearSegmentedColormap.from_list(
    "heat", ["#123c69", "#3579b1", "#a3c8e1", "#faf8f5", "#f5b899", "#d4583f", "#85172a"]
).with_extremes(bad="#b9bcc0")
SMALL = 8.5

#: Matplotlib's own font has no Chinese, Japanese or Korean.
_FALLBACKS = (
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "Hiragino Sans",
    "PingFang SC",
    "Arial Unicode MS",
    "Microsoft YaHei",
    "Malgun Gothic",
)


def lettering(color: str = INK, size: float = SMALL) -> dict[str, Any]:
    """The properties of any text in the figure."""
    family = [*rcParams["font.family"], *_installed_fallbacks()]
    return {"color": color, "size": size, "family": family, "parse_math": False, "usetex": False}


def caption(label: Any) -> str:
    """A user's name or label, on one short line."""
    return shortened(printable(str(label)), 34)


def captions(labels: Sequence[Any]) -> list[str]:
    """The same for several, no two of which become alike."""
    return shortened_apart([printable(str(label)) for label in labels], 34)


def long_captions(labels: Sequence[Any]) -> list[str]:
    """The same on up to three lines."""
    texts = shortened_apart([printable(str(label)) for label in labels], 72)
    return [textwrap.fill(text, 34) for text in texts]


def confine(text: Text, inches: float) -> None:
    """Make ``text`` smaller if it is wider than its room."""
    if (width := text.get_window_extent().width / text.figure.dpi) > inches:
        text.set_fontsize(0.95 * float(text.get_fontsize()) * inches / width)


def name_axes(axes: Axes, name: str, color: str = INK) -> None:
    """Write a name level, in the margin that the panels' names share."""
    axes.set_ylabel(name, rotation=0, ha="right", va="center", labelpad=6, **lettering(color))
    axes.yaxis.set_label_position("left")


def plain(axes: Axes, ticks: int) -> None:
    """Leave a baseline, and a scale on the right."""
    axes.set_facecolor("none")
    axes.grid(False)
    axes.spines[["left", "top", "right"]].set_visible(False)
    axes.spines["bottom"].set_color(RULE)
    axes.yaxis.tick_right()
    axes.yaxis.get_offset_text().set(color=MUTED, size=SMALL - 1)
    axes.locator_params(axis="y", nbins=ticks, steps=[1, 2, 5, 10], min_n_ticks=2)
    axes.tick_params(color=RULE, labelcolor=MUTED, labelsize=SMALL - 1, length=3)


@cache
def _installed_fallbacks() -> list[str]:
    installed = set(font_manager.get_font_names())
    return [name for name in _FALLBACKS if name in installed]
