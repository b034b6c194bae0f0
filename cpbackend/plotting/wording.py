"""What a figure says in words: its title, caveats, byline and key."""

import textwrap

import numpy as np

from cpbackend.backend import to_numpy
from cpbackend.findings import Findings
from cpbackend.inputs.labelled import Labels
from cpbackend.plotting.overview import Overview
from cpbackend.plotting.strips import Strip, off_scale, shows_season
from cpbackend.plotting.timeline import FEW, MAX_LINES, row_texts
from cpbackend.tables import background_text, count_text, is_gradual, turn_rows

#: The flags that put the title in doubt. Their notes, and all others, are at the foot.
_CAVEATS = {
    "poor_fit": "the background fits badly, which can hide or mimic changes",
    "last_row": "the last row stands out, and may be the start of a change",
    "capped": "there may be more changes than these",
    "not_converged": "the solver did not converge",
    "not_significant": "the test finds no evidence of a change",
    "blurred": "rounding may have moved or hidden changes",
    "surplus": "fewer changes fit the data exactly",
}
GRADUAL = "Blue band: the rows that a gradual step takes."


def headline(result: Findings, view: Overview, transform: str | None) -> str:
    changes, d = count_text(result), len(view.order)
    subject = [f"the {transform}"] * bool(transform) + [f"{d:,} panels"] * (d > 1)
    return f"{changes} in {' of '.join(subject)}" if subject else changes


def caveats(result: Findings) -> list[str]:
    raised = {name for name, flag in result.flags.items() if to_numpy(flag).any()}
    doubts = [words for name, words in _CAVEATS.items() if name in raised]
    return [f"{'And' if k else 'But'} {words}" for k, words in enumerate(doubts)]


def byline(result: Findings, times: Labels | None) -> list[str]:
    method = result.method + ("" if result.cost in (None, "mean") else f", cost: {result.cost}")
    parts = [method, f"{result.n:,} time points"]
    if times is not None:
        parts.append(" to ".join(row_texts(np.array([0, result.n - 1]), times)))
    if (background := background_text(result)) is not None:
        parts.append(f"background: {background}")
    return parts


def footer(
    result: Findings, view: Overview, strips: list[Strip], has_fit: bool, times: Labels | None
) -> list[str]:
    """The key and the notes, a paragraph each."""
    marks = _changes(result, view) + _lines(result, view, strips, has_fit)
    has_heat = len(view.order) > 1 or not strips
    key = ["  ".join(marks), "  ".join(_heat(view)) * has_heat]
    turns = "Dotted green: turns, which describe the course of the wandering and have no p-value."
    return [*key, turns * bool(turn_rows(result)), _shocks(view, times), *result.notes]


def lines(paragraph: str, width: int) -> list[str]:
    """Wrapped, where it can be at the double spaces between its items."""
    rows: list[str] = []
    for item in paragraph.split("  "):
        if rows and len(rows[-1]) + 2 + len(item) <= width:
            rows[-1] += f"  {item}"
        else:
            rows += textwrap.wrap(item, width)
    return rows


def _shocks(view: Overview, times: Labels | None) -> str:
    """Whether the last row is a shock or a change cannot be known yet."""
    rows, last, parts = view.shading.shocks, view.bounds[-1] - 1, []
    if len(shocks := rows[rows < last]):
        more = f" and {len(shocks) - FEW:,} more" * (len(shocks) > FEW)
        named = ", ".join(row_texts(shocks[:FEW], times))
        parts.append(f"one-off shocks, which are not changes ({named}{more})")
    parts += ["the last row"] * (last in rows)
    return f"Purple diamonds: {', and '.join(parts)}." if parts else ""


def _changes(result: Findings, view: Overview) -> list[str]:
    if not view.has_changes:
        return []
    parts, kinds = ["Black: a change, dated by the first row after it."], set(result.kinds or ())
    if len(view.bounds) - 2 > MAX_LINES:
        return parts
    parts += ["Amber: its 95% interval."] * (result.intervals is not None)
    parts += [GRADUAL] * is_gradual(result)
    if kinds - {"level"}:
        styles = {
            "level": "Solid: a step in level.",
            "slope": "Dashed: a bend, or change of slope.",
            "both": "Dash-dot: a step and a bend.",
        }
        parts += [words for kind, words in styles.items() if kind in kinds]
    return parts


def _lines(result: Findings, view: Overview, strips: list[Strip], has_fit: bool) -> list[str]:
    parts = [f"Red line: {_fit(result, view, has_fit)}."] * bool(strips)
    if result.standard_errors is not None:
        parts.append("Red band: ±2 standard errors.")
    if any(off_scale(strip, view.bounds).any() for strip in strips):
        parts.append("Triangles: values off the scale, with the farthest written out.")
    return parts


def _fit(result: Findings, view: Overview, has_fit: bool) -> str:
    if has_fit:
        return "the fitted values"
    if view.of_steps:
        return "±2 s.d. of the steps from row to row, in each segment"
    if result.cost == "trend":
        return "the line of each segment"
    if view.shading.periods:
        return "the fit without its season" + ", and (thin) with it" * shows_season(view.shading)
    if result.background in (None, "flat") and not is_gradual(result):
        return "the mean of each segment" if view.has_changes else "the mean"
    return "the fit, wandering included" if result.background == "wandering" else "the fit"


def _heat(view: Overview) -> list[str]:
    shading, parts = view.shading, []
    removed = " and ".join(
        ["trend"] * (shading.kind == "detrended") + ["season"] * bool(shading.periods)
    )
    if shading.kind == "slope":
        parts.append(
            f"Heat map: each panel's slope over {2 * shading.reach + 1:,} rows"
            + f", without its {removed}" * bool(removed)
            + f", so a {'bend' if view.has_changes else 'turn'} is a change of colour"
            + " and a step is a stripe" * view.has_changes
            + "."
        )
    elif removed:
        parts.append(f"Heat map: each panel without its {removed}.")
    if np.isnan(view.heat[:, int(view.of_steps) :]).any():
        parts.append("Grey: missing.")
    if view.is_aligned:
        parts.append("Aligning signs leaves a faint step even in pure noise.")
    if not view.has_changes:
        parts.append(
            "The first panels are those nearest to a change"
            + " or farthest out in a shock" * bool(len(shading.shocks))
            + "; even pure noise has some."
        )
    return parts
