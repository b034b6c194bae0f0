"""Write the parts of the manual that come from the code: ``python -m docs.generate``."""

import inspect
import re
from pathlib import Path
from types import ModuleType
from typing import Any, get_args

import cpbackend as cpb
from cpbackend.capabilities import SUPPORTED, Feature

DOCS = Path(__file__).parent


def capabilities() -> str:
    features = get_args(Feature)
    rows = [
        [f"`{name}`", *("yes" if feature in supported else "" for feature in features)]
        for name, supported in sorted(SUPPORTED.items(), key=lambda item: ("." in item[0], item))
    ]
    return _table(["Function", *features], rows)


def functions() -> str:
    modules = [getattr(cpb, name) for name in cpb.__all__]
    modules = [cpb, *(module for module in modules if isinstance(module, ModuleType))]
    return "\n\n".join(f"### `{module.__name__}`\n\n{_contents(module)}" for module in modules)


def _contents(module: ModuleType) -> str:
    members = ((name, getattr(module, name)) for name in module.__all__)
    rows = [[f"`{name}{_signature(x)}`", _summary(x)] for name, x in members if callable(x)]
    return _table(["Name", "What it is"], rows)


def _signature(member: Any) -> str:
    if inspect.isclass(member):
        return ""
    parameters = inspect.signature(member).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    return str(inspect.Signature(bare)).replace("'", '"')


def _summary(member: Any) -> str:
    paragraph = (inspect.getdoc(member) or "").split("\n\n")[0]
    return " ".join(paragraph.replace("``", "`").replace("|", r"\|").split())


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


#: The page on which each generated part stands, between two comments that name it.
PARTS = {"backends.md": capabilities, "reference.md": functions}


def refreshed(page: str) -> str:
    """The text that ``page`` should have."""
    part = PARTS[page]
    opening, closing = f"<!-- {part.__name__} -->", f"<!-- /{part.__name__} -->"
    text = (DOCS / page).read_text(encoding="utf-8")
    pattern = f"{opening}(.*{closing})?"
    return re.sub(pattern, lambda _: f"{opening}\n{part()}\n{closing}", text, flags=re.DOTALL)


def draw_picture() -> None:
    jobs = cpb.datasets.jobs()
    figure = cpb.detect(jobs).plot(jobs, top=2, title="US jobs by sector, in thousands")
    figure.savefig(DOCS / "jobs.png", dpi=90)


if __name__ == "__main__":
    draw_picture()
    for page in PARTS:
        (DOCS / page).write_text(refreshed(page), encoding="utf-8")
