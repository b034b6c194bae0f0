"""Write the parts of the manual that come from the code: tables, printed output and pictures."""

import argparse
import contextlib
import inspect
import re
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any, get_args

import cpbackend as cpb
from cpbackend.capabilities import SUPPORTED, Feature
from docs.transcript import ROOT, differences, pictures, replayed

DOCS = ROOT / "docs"
#: The pages whose examples need the extra ``examples``. ``make test`` runs those of all others.
LESSONS = [DOCS / "tutorial.md", *sorted(DOCS.glob("examples/*.md"))]


def capabilities() -> str:
    features = get_args(Feature)
    rows = [
        [f"`{name}`", *("yes" if feature in supported else "" for feature in features)]
        for name, supported in sorted(SUPPORTED.items(), key=lambda item: ("." in item[0], item))
    ]
    return _table(["Function", *features], rows)


def public() -> dict[ModuleType, dict[str, Any]]:
    """The public functions and classes of each public module."""
    modules = [x for name in cpb.__all__ if isinstance(x := getattr(cpb, name), ModuleType)]
    return {
        module: {name: x for name in module.__all__ if callable(x := getattr(module, name))}
        for module in (cpb, *modules)
    }


def functions() -> str:
    return "\n\n".join(f"### `{m.__name__}`\n\n{_contents(m, x)}" for m, x in public().items())


def _contents(module: ModuleType, members: dict[str, Any]) -> str:
    prefix = f"{module.__name__}.".removeprefix("cpbackend.")
    rows = [[f"`{prefix}{name}{_signature(x)}`", _summary(x)] for name, x in members.items()]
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


def rewrite(page: Path) -> None:
    """Bring a page's printed output and its pictures up to date."""
    from PIL import Image

    page.write_text(replayed(page), encoding="utf-8")
    for picture in pictures(page):
        # A palette makes the file a third of the size.
        Image.open(picture.name).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
            picture
        )


def faults(page: Path) -> str:
    """Where a page's examples do not print or draw what it shows."""
    found = differences(page.read_text(encoding="utf-8"), replayed(page))
    undrawn = [picture.name for picture in pictures(page) if not Path(picture.name).exists()]
    return found + "".join(f"No example draws {name}.\n" for name in undrawn)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=[ROOT / "README.md", *LESSONS])
    parser.add_argument("--check", action="store_true", help="compare, and write nothing")
    args = parser.parse_args()
    stale = False
    for page in [page.resolve() for page in args.pages]:
        print(page.relative_to(ROOT), flush=True)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            if not args.check:
                rewrite(page)
            elif found := faults(page):
                print(found)
                stale = True
    if stale:
        sys.exit("Run make docs, and read the prose around what changes.")
    if not args.check:
        for name in PARTS:
            (DOCS / name).write_text(refreshed(name), encoding="utf-8")


if __name__ == "__main__":
    main()
