"""A page for each public name, from its docstring, and links to those pages from the manual."""

import inspect
import re
import shutil
import subprocess
import sys
import textwrap

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment

from docs.generate import DOCS, public

#: Written afresh by each build.
FOLDER = DOCS / "api"
NAMES = {
    f"{module.__name__}.{name}": member
    for module, members in public().items()
    for name, member in members.items()
}


def _short(name: str) -> str:
    return name.removeprefix("cpbackend.")


def _write(page: str, title: str, body: str) -> None:
    text = f"{title}\n{'=' * len(title)}\n\n{body}\n"
    (FOLDER / f"{page}.rst").write_text(text, encoding="utf-8")


def _entry(name: str, member: object) -> str:
    if not inspect.isclass(member):
        return f".. autofunction:: {name}"
    if issubclass(member, Exception | tuple):
        return f".. autoclass:: {name}"
    # The fields are in the class's docstring, and a constructor with private ones is not public.
    signature = "()" * any(field[0] == "_" for field in inspect.signature(member).parameters)
    members = [
        attribute
        for attribute, value in inspect.getmembers(member)
        if attribute[0] != "_" and (inspect.isfunction(value) or isinstance(value, property))
    ]
    listed = f"\n   :members: {', '.join(members)}\n   :member-order: groupwise" if members else ""
    return f".. autoclass:: {name}{signature}{listed}"


def _help(command: str) -> str:
    call = [sys.executable, "-m", "cpbackend", command, "--help"]
    printed = subprocess.run(call, capture_output=True, text=True, check=True).stdout
    title = f"cpbackend {command}"
    return f"{title}\n{'-' * len(title)}\n\n.. code:: text\n\n{textwrap.indent(printed, '   ')}"


def _write_pages(app: Sphinx) -> None:
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    for name, member in NAMES.items():
        _write(name, _short(name), _entry(name, member))
    entries = textwrap.indent("\n".join(NAMES), "   ")
    _write("index", "Functions and classes", f".. toctree::\n   :titlesonly:\n\n{entries}")
    commands = map(_help, ("detect", "watch", "backends", "bench"))
    _write("command-line", "Command-line flags", "\n".join(commands))


def _link_code(app: Sphinx, page: nodes.document) -> None:
    """Make a link of code in the Markdown that names or calls a public function."""
    if app.env.docname.startswith("docs/api/"):
        return
    for code in list(page.findall(nodes.literal)):
        call = re.fullmatch(r"(?:cpb\.)?([\w.]+)(\(.*\))?", code.astext())
        target = f"cpbackend.{call[1]}" if call else None
        if target in NAMES and isinstance(code.parent, nodes.paragraph):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
            code.replace_self(link)
            link += code


def _from_the_top(
    app: Sphinx, env: BuildEnvironment, link: addnodes.pending_xref, text: nodes.Element
) -> nodes.Element | None:
    """A docstring in a submodule names the package's functions without their prefix."""
    if (target := f"cpbackend.{link['reftarget']}") not in NAMES:
        return None
    resolve = env.domains.python_domain.resolve_xref
    return resolve(env, link["refdoc"], app.builder, "obj", target, link, text)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_pages)
    app.connect("doctree-read", _link_code)
    app.connect("missing-reference", _from_the_top)
