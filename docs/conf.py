"""Sphinx's settings. Its source is the whole repository, so that links to the studies hold."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))  # for api_reference.py

project = "debjax"
root_doc = "docs/index"
include_patterns = ["README.md", "docs/**.md", "fitting/*/README.md", "data/README.md"]
exclude_patterns = [".*", "build", "results"]

# None of these needs a network to build. The reader's browser fetches MathJax.
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "api_reference",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

default_role = "code"  # docstrings put code between single backticks
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # api_reference.py writes each type beside its description
autodoc_preserve_defaults = True
autodoc_default_options = {"members": True, "inherited-members": True}
napoleon_numpy_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "debjax"
