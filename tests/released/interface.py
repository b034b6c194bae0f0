"""The public interface of the `cpbackend` that is imported, as plain data."""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
from types import ModuleType

import numpy as np

import cpbackend as cpb
from cpbackend.cli import main
from cpbackend.cli.program import _parser
from cpbackend.plotting import plot

#: The flags that each ``--method`` needs.
METHODS = {
    "detect": "",
    "locate": "",
    "segment": "--n-changes 1",
    "group_fused_lasso": "--n-changes 1",
    "group_fused_lars": "--n-changes 1",
    "ls_tv": "--n-changes 1 --columns a",
    "tv_denoise": "--lam 200",
    "sbs": "",
    "sbs_mvts": "",
    "regression_breaks": "--response a --predictors none",
}


def callables():
    """Every public function, class, method and attribute, with its parameters if it has any."""
    found = {}
    modules = [getattr(cpb, name) for name in cpb.__all__]
    for module in [cpb, *(m for m in modules if isinstance(m, ModuleType))]:
        for name in module.__all__:
            path, member = f"{module.__name__}.{name}", getattr(module, name)
            found[path] = _parameters(member)
            if inspect.isclass(member):
                found |= {f"{path}.{key}": value for key, value in _members(member).items()}
    found["cpbackend.Segmentation.plot(**options)"] = _parameters(plot)
    return found


def tuples():
    """The fields of the named tuples that functions return, since callers unpack them."""
    Y = np.repeat([[0.0, 0], [1, 2]], 10, axis=0)
    returned = {
        "movers": cpb.detect(Y).movers(10)[0],
        "metrics.distances": cpb.metrics.distances([1], [2]),
    }
    return {name: list(value._fields) for name, value in returned.items()}


def flags():
    """Each command's flags, with the number of values and the choices that each takes."""
    actions = _parser()._actions
    (commands,) = (a.choices for a in actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}".strip(): {"nargs": action.nargs, "choices": list(action.choices or ())}
        for command, known in {"": actions, **{k: p._actions for k, p in commands.items()}}.items()
        for action in known
        for flag in action.option_strings
    }


def outputs(folder):
    """The keys of ``--json`` with the type of each value, and the columns of ``--csv``."""
    rng, path = np.random.default_rng(0), folder / "panel.csv"
    Y = rng.uniform(size=(200, 3)) * np.repeat([1, 10], 100)[:, None]
    Y[100:] += 30
    rows = (f"{1800 + i},{a},{b},{c}\n" for i, (a, b, c) in enumerate(Y))
    path.write_text("year,a,b,c\n" + "".join(rows))
    bench = "bench --backend numpy --workload cusum --n 20 --d 4 --repeats 1 --json"
    keys, columns = _keys(json.loads(_printed(bench.split())), "bench"), {}
    runs = {method: f"--method {method} {needed}" for method, needed in METHODS.items()}
    for method, words in (runs | {"detect_each": "--each"}).items():
        command = ["detect", str(path), "-q", *words.split()]
        keys |= _keys(json.loads(_printed([*command, "--json"])), method)
        columns[method] = _printed([*command, "--csv"]).splitlines()[0].split(",")
    return {"json": keys, "csv": columns}


def _parameters(member):
    if not callable(member) or (inspect.isclass(member) and issubclass(member, Exception)):
        return None
    if member in (cpb.Segmentation, cpb.Segmentations, cpb.Summary):  # only the library makes these
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(member).parameters.values()
    ]


def _members(cls):
    names = set(dir(cls)) - set(dir(tuple)) - set(dir(ValueError))
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    public = sorted(name for name in names if not name.startswith("_"))
    return {name: _parameters(getattr(cls, name, None)) for name in public}


def _printed(command):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert main(command) == 0
    return text.getvalue()


def _keys(value, path):
    found = {} if value is None else {path: type(value).__name__}
    if isinstance(value, dict):
        for key, item in value.items():
            found |= _keys(item, f"{path}.{key}") or {f"{path}.{key}": None}
    elif isinstance(value, list) and value:
        found |= _keys(value[0], f"{path}[]")
    return found
