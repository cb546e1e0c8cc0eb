"""Sphinx settings. The pages' code is run by tests/test_examples.py."""

import cmlstats

project = "cmlstats"
release = cmlstats.__version__
copyright = "2026, the cmlstats developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
html_theme = "furo"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
