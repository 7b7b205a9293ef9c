"""Sphinx's settings. Its source is the whole repository, so that links to the studies hold."""

project, root_doc = "debjax", "docs/index"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["README.md", "docs/**.md", "fitting/*/README.md", "data/README.md"]
myst_heading_anchors = 3
autodoc_typehints, napoleon_use_ivar = "none", True
html_theme, html_title = "furo", "debjax"
