"""Sphinx's settings for ``make site``.

The source is the root of the repository, so that a link in the Markdown works in both places.
"""

import sys
from pathlib import Path

import cpbackend

sys.path.insert(0, str(Path(__file__).parents[2]))

project = "cpbackend"
author = copyright = "The cpbackend developers"
release = cpbackend.__version__

root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**"]
exclude_patterns = [".*", "build"]
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx_copybutton",
    "docs.site.api",
    "docs.site.formulas",
    "docs.site.navigation",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # which would turn --flag into a dash

default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give types and shapes
autodoc_preserve_defaults = True
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False
# No docstring, and a parameter that is left out, unknown or not described.
numpydoc_validation_checks = {"GL08", "PR01", "PR02", "PR07"}
# Only the library constructs these.
numpydoc_validation_exclude = {r"\.(Segmentations?|Summary|Alarm|Monitor|Distances|\w+Error)$"}

html_theme = "furo"
html_title = f"cpbackend {release}"
html_math_renderer = "mathml"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_copy_source = False
copybutton_exclude = ".linenos, .gp, .go"  # leaves out prompts and output
