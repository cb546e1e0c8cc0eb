"""Sphinx settings. The build runs examples/; tests/test_examples.py runs the pages' code."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import cmlstats

project = "cmlstats"
release = cmlstats.__version__
copyright = "2026, the cmlstats developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
default_role = "literal"  # docstrings put the names of arguments in single backticks
smartquotes_action = "De"  # straight quotes, so that a choice such as "auto" can be copied

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["manual.css"]

add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_param = False  # keep "endog, exog" as one entry

sphinx_gallery_conf = {
    "examples_dirs": ["../examples/course", "../examples/further"],
    "gallery_dirs": ["course", "further"],  # generated, and ignored by git
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "run_stale_examples": True,  # the library may have changed, even if the example has not
    "capture_repr": (),
    "image_srcset": ["2x"],
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
}


def write_mathml(writer, node):
    """Browsers draw MathML themselves, whereas MathJax would be fetched from the network."""
    is_block = isinstance(node, nodes.math_block)
    formula = tex2mathml(node.astext(), as_block=is_block)
    writer.body.append(f'<div class="math-wrapper">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
