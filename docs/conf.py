"""Sphinx's settings. From the project's root: python -m sphinx -W -c docs . build/site"""

from sim_efm import __version__

project = html_title = "sim_efm"
release = __version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]

# The sources stay where a reader of the repository finds them, so one link serves both.
include_patterns = [
    "index.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "docs/*.md",
    "docs/reference/*.rst",
    "notebooks/*.ipynb",
    "sim_efm/datasets/*.md",
]
templates_path = ["docs/templates"]  # autosummary looks from the sources' root.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # CI runs the notebooks, and their stored outputs are shown.

default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme = "furo"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["static"], ["outputs.css"]
