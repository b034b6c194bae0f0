"""The site's sidebar and front page. They stand here so that the Markdown stays plain."""

import shutil

from sphinx.application import Sphinx

#: Sphinx warns of a page that is missing here.
SIDEBAR = {
    "Learn": "tutorial choosing ruptures",
    "Examples": "examples/economy examples/metrics examples/alarms examples/volatility "
    "examples/million examples/cube examples/layer examples/regression",
    "Guides": "files plots large-data backends jax gradients",
    "Methods": "methods/detect methods/monitor methods/locate methods/segment methods/lasso "
    "methods/lars methods/sbs methods/regression",
    "Reference": "reference api/index api/command-line",
    "Evidence": "benchmarks papers/torgovitski papers/harchaoui papers/cho-fryzlewicz "
    "papers/shi-wu-jin",
    "Project": "../CHANGELOG contributing",
}


def _add_sidebar(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        for caption, pages in SIDEBAR.items():
            entries = "\n".join(f"docs/{name}" for name in pages.split())
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_sidebar)
    app.connect("build-finished", _add_index)
