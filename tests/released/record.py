"""Record a release: its interface, and objects as it stores them.

Run ``python -m tests.released.record FOLDER`` with that release's code first on the path.
"""

import json
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np

import cpbackend as cpb
from tests.released import interface


def panel():
    """Three series over 48 months, which change after 20."""
    values = np.random.default_rng(0).normal(size=(48, 3))
    values[20:] += [6, -4, 0]
    months = np.datetime64("2001-01") + np.arange(48)
    return cpb.LabelledPanel(values, months, ["north", "south", "east"])


def wandering():
    """Four series over 144 months with a season, a walk, a step at 50, a bend at 100 and a gap."""
    rng, rows = np.random.default_rng(0), np.arange(144)[:, None]
    values = rng.normal(size=(144, 4)) + 0.5 * rng.normal(size=(144, 4)).cumsum(axis=0)
    values += rng.normal(scale=3, size=(12, 4))[rows[:, 0] % 12]
    values += (rows >= 50) * [12, -9, 0, 10] + np.maximum(rows - 99, 0) * [1, 0, -1.5, 1]
    values[70:74, 1] = np.nan
    return cpb.LabelledPanel(values, np.datetime64("2001-01") + np.arange(144), list("abcd"))


#: The results whose fit is recorded too, as ``NAME.npy``. Each is of `wandering`.
FITTED = ("wandering", "each")


def objects():
    data = panel()
    values, ones = data.values, np.ones((48, 1))
    bursts = np.random.default_rng(0).normal(size=(256, 2)) * np.repeat([1, 8], 128)[:, None]
    return {
        "panel": data,
        "summary": cpb.summarize(data),
        "detect": cpb.detect(data),
        "batch": cpb.detect(np.stack([values, values[::-1]])),
        "wandering": cpb.detect(wandering(), missing="skip"),
        "each": cpb.detect_each(wandering(), missing="skip"),
        "locate": cpb.locate(data),
        "segment": cpb.segment(data, 2),
        "lasso": cpb.group_fused_lasso(data, n_changes=1),
        "sbs_mvts": cpb.sbs_mvts(bursts),
        "regression": cpb.regression_breaks(ones, values[:, 0]),
    }


def contents(stored):
    """Every public attribute that holds data, as JSON would give it back."""
    if stored is None or isinstance(stored, str | int | float):
        return stored
    if isinstance(stored, dict):
        return {key: contents(value) for key, value in stored.items()}
    if isinstance(stored, list | tuple):
        return list(map(contents, stored))
    if isinstance(stored, np.ndarray | np.generic):
        return (stored if stored.dtype.kind in "biuf" else stored.astype(str)).tolist()
    values = {name: getattr(stored, name) for name in dir(stored) if not name.startswith("_")}
    return {name: contents(value) for name, value in values.items() if not callable(value)}


def record(folder):
    with tempfile.TemporaryDirectory() as scratch:
        promised = {
            "callables": interface.callables(),
            "tuples": interface.tuples(),
            "flags": interface.flags(),
            **interface.outputs(Path(scratch)),
        }
    sections = (
        f"{json.dumps(name)}: {{\n{_lines(section)}\n}}" for name, section in promised.items()
    )
    (folder / "interface.json").write_text("{" + ",\n".join(sections) + "}\n")
    made = objects()
    for name, stored in made.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(stored))
        if hasattr(cpb, "save") and name != "panel":
            cpb.save(folder / f"{name}.npz", stored)
    for name in FITTED:
        np.save(folder / f"{name}.npy", made[name].fitted(wandering()))
    (folder / "contents.json").write_text("{\n" + _lines(contents(made)) + "\n}\n")


def _lines(section):
    return ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in section.items())


if __name__ == "__main__":
    record(Path(sys.argv[1]))
