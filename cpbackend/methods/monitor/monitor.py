"""An alarm soon after a change, as the rows arrive."""

import warnings
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from cpbackend.backend import Array, is_traced, like, to_numpy, tree_map, widen, zeros
from cpbackend.capabilities import working_on
from cpbackend.inputs.arguments import choice, number
from cpbackend.inputs.clock import read_clock
from cpbackend.inputs.gate import as_panel
from cpbackend.inputs.labelled import LabelledPanel, Labels
from cpbackend.methods.detect.detect import detect
from cpbackend.methods.monitor.alarms import Alarm, onset_of
from cpbackend.methods.monitor.arrivals import Pace, arrived, pace_of
from cpbackend.methods.monitor.learning import MIN_ROWS, learnt
from cpbackend.methods.monitor.step import MonitorState, Runner, restarted
from cpbackend.plotting import plot_evidence
from cpbackend.tables import Mover

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Guards for memory: the rows whose evidence is kept, and the values kept to date a change.
_KEPT_ROWS, _KEPT_VALUES = 4096, 2**20
#: A guard against chance lines in a long history: a longer period must be the calendar's, or be
#: seen eight times.
_LONGEST_PERIOD = 400
#: A block is taken in parts that stay in the cache.
_CACHED_VALUES = 2**15


def monitor(
    history: Any,
    *,
    patience: float = 10_000,
    trend: bool | Literal["auto"] = "auto",
    season: float | Sequence[float] | Literal["auto", False] = "auto",
    missing: Literal["raise", "skip"] = "skip",
) -> "Monitor":
    """Learn what is usual from a history, to raise an alarm soon after later rows change.

    Pass the data as it is. Each series' noise, serial dependence, trend and season are learnt, and
    so are common factors. The monitor sees changes in level and in slope, in most series or in a
    few. A lone spike is no change.

    Parameters
    ----------
    history : array_like, shape (n, d) or (n,)
        At least 12 rows, and better some hundreds. It may hold changes and gaps. The monitor's
        state is kept on its backend and device.
    patience : float
        The mean number of rows between false alarms, at least 10.
    trend, season
        As in `detect`.
    missing : {"skip", "raise"}
        Whether NaN is a gap or an error, here and in later rows.

    Returns
    -------
    Monitor

    Examples
    --------
    >>> import cpbackend as cpb
    >>> watch = cpb.monitor(cpb.datasets.nile(), patience=1000)
    >>> [(alarm.row, alarm.changepoint) for alarm in watch.update([850, 1800, 1900, 1850])]
    [(102, 101)]
    """
    patience = number(patience, "patience", 10, 1e15)
    gaps = choice(missing, "missing", ("skip", "raise")) == "skip"
    panel = as_panel(history, name="history", min_rows=MIN_ROWS, gaps=gaps)
    if panel.batch or is_traced(panel.values):
        raise ValueError("history must be one panel, outside any trace. Map over monitor_step.")
    with working_on(panel.values):
        panel.check()
        beside = widen(zeros((), panel.values))
    values, clock = np.array(to_numpy(panel.values), float), read_clock(panel.times, panel.n)
    labels = np.arange(panel.n) if panel.times is None else panel.times.array
    with working_on(None):
        search = partial(detect, LabelledPanel(values, labels), trend=trend, missing=missing)
        past, longest = search(season=season), max(_LONGEST_PERIOD, panel.n / 8)
        periods = [p for p in past.periods.tolist() if p <= longest or p in clock.periods]
        if isinstance(season, str) and len(periods) < len(past.periods):
            past = search(season=periods)
        state, settled = learnt(values, clock, past, trend, patience)
    if len(idle := np.flatnonzero(np.isnan(state.origin))):
        first = int(idle[0]) if panel.names is None else panel.names[idle[0]]
        warnings.warn(
            f"Not watching {len(idle)} series with fewer than {MIN_ROWS} values in the history, "
            f"such as {first!r}. Learn again once there are more.",
            stacklevel=2,
        )
    return Monitor(
        state=tree_map(lambda x: like(x, beside), state),
        patience=patience,
        n=panel.n,
        age=len(settled),
        gaps=gaps,
        names=panel.names,
        pace=pace_of(panel.times, clock),
        adjusted=settled,
        spacings=np.diff(clock.local, prepend=0),
        labels=Labels(labels),
        evidence=np.empty(0),
    )


class Monitor:
    """What `monitor` returns. `save` and `load` keep it.

    Attributes
    ----------
    n : int
        The rows that it has seen, with those of the history.
    patience : float
        As it was given.
    """

    def __init__(
        self,
        *,
        state: MonitorState,
        patience: float,
        n: int,
        age: int,  # the rows since the last change, with its own
        gaps: bool,
        pace: Pace,
        adjusted: Array,  # this and the next three are of the last rows
        spacings: Array,
        evidence: Array,
        labels: Labels,
        names: Labels | None = None,
        _bookmark: tuple[Any, ...] = (),  # how far ``cpbackend watch`` has read
    ) -> None:
        self._runner, self._d, self._beside = Runner(state), state.scale.shape[0], state.trust
        self.patience, self.n, self._age, self._gaps = patience, n, age, gaps
        self._pace, self._names, self._bookmark = pace, names, _bookmark
        self._window = min(max(_KEPT_VALUES // self._d, 8), _KEPT_ROWS)
        self._adjusted = deque(to_numpy(adjusted)[-self._window :].copy(), self._window)
        self._spacings = deque(to_numpy(spacings), _KEPT_ROWS)
        self._evidence = deque(to_numpy(evidence), _KEPT_ROWS)
        self._labels = deque(_listed(labels), _KEPT_ROWS)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        Monitor.__init__(self, **fields)

    def __getstate__(self) -> dict[str, Any]:
        own = ("age", "gaps", "names", "pace")
        return {name: getattr(self, f"_{name}") for name in own} | {
            "_bookmark": self._bookmark,
            "state": self.state,
            "patience": self.patience,
            "n": self.n,
            "adjusted": np.array(list(map(to_numpy, self._adjusted))),
            "spacings": np.array(self._spacings),
            "evidence": self.evidence,
            "labels": Labels(list(self._labels)),
        }

    def __repr__(self) -> str:
        return f"Monitor(series={self._d}, n={self.n}, patience={self.patience:g})"

    @property
    def state(self) -> MonitorState:
        """The state after the last row, for `monitor_step`. Later updates leave it as it is."""
        return self._runner.state

    @property
    def evidence(self) -> np.ndarray:
        """Of each row since the history, up to the last 4,096. Above 1 is an alarm."""
        return np.array(self._evidence, float)

    def update(self, rows: Any) -> list[Alarm]:
        """Take new rows, and return the alarms that they raise, however the rows are cut.

        Parameters
        ----------
        rows : array_like, shape (d,) or (n, d)
            One row or a block; for a single series, a number or ``(n,)``. Series that come with
            names, as in a frame or a dict, are matched by them. Times that skip count as gaps.

        Raises
        ------
        ValueError
            For rows of the wrong width, an infinite value, or a time that does not go forward.
            None of the rows is then taken.
        """
        alarms, done = [], 0
        values, times = arrived(rows, self._d, self._names, gaps=self._gaps)
        n = values.shape[0]
        pace, spacings = self._pace.after(times, n)
        labels = range(self.n, self.n + n) if times is None else _listed(times)
        with working_on(self._beside):
            values, self._pace = like(values, self._beside), pace
            while done < n:
                some = slice(done, min(done + 1 + _CACHED_VALUES // self._d, n))
                evidence, adjusted, _ = self._runner.run(values[some, :], spacings[some])
                some, done = slice(done, done + len(evidence)), done + len(evidence)
                self._evidence.extend(evidence)
                self._adjusted.extend(map(adjusted.__getitem__, range(len(evidence))))
                self._spacings.extend(spacings[some].tolist())
                self._labels.extend(labels[some])
                self.n, self._age = self.n + len(evidence), self._age + len(evidence)
                if evidence[-1] > 1:
                    state = self.state
                    alarms.append(self._alarm(tree_map(_on_host, state)))
                    self._runner, self._age = Runner(restarted(state)), 1
        return alarms

    def plot(self, *, title: str | None = None, figure: "Figure | None" = None) -> "Figure":
        """Draw the `evidence` against its threshold, with the alarms marked.

        The x coordinate counts the rows that are drawn.

        Parameters
        ----------
        title : str, optional
            In place of the usual heading.
        figure : matplotlib.figure.Figure, optional
            An empty one to draw on.
        """
        if not self._evidence:
            raise ValueError("There is nothing to draw yet. Pass some rows to update.")
        labels = list(self._labels)[-len(self._evidence) :]
        return plot_evidence(self.evidence, labels, self.patience, title, figure)

    def _alarm(self, state: MonitorState) -> Alarm:
        rows, row = np.array(list(map(_on_host, self._adjusted))[-self._age :]), self.n - 1
        ages, kind, found = onset_of(state, rows, np.array(self._spacings, float), self._age)
        names = range(self._d) if self._names is None else self._names
        movers = [Mover(j, names[j], jump, share) for j, jump, share in found]
        start, low, high = (row - age for age in ages)
        first = self._labels[-1 - ages[0]]
        return Alarm(row, self._labels[-1], start, first, (low, high), kind, movers)


def _listed(labels: Labels) -> list[Any]:
    return list(labels.array) if labels.array.dtype.kind in "Mm" else labels.array.tolist()


def _on_host(x: Any) -> np.ndarray:
    return np.asarray(to_numpy(x), float)
