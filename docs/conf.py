"""Sphinx's settings. The extensions in site/ let the pages stay plain Markdown."""

import sys
from importlib import metadata
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "site"))

project = "riskmdp"
author = "The riskmdp authors"
release = metadata.version(project)

extensions = ["myst_parser", "sphinx.ext.autodoc", "plain_pages", "mathml", "generated"]
exclude_patterns = ["site"]
highlight_language = "text"
default_role = "code"
smartquotes = False  # it would turn --flag into a dash

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
myst_dmath_allow_digits = False

autodoc_typehints = "none"
autodoc_preserve_defaults = True
maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_math_renderer = "mathml"
html_static_path = ["site/static"]
html_css_files = ["manual.css"]
html_show_search_summary = False  # a browser will not fetch them from a folder
html_copy_source = html_show_copyright = html_show_sphinx = False
