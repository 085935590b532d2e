"""Sphinx settings, and the directive that lists the methods of the registry."""

import sys
from pathlib import Path

from sphinx.util.docutils import SphinxDirective

from qiskit_excited import __version__

sys.path.insert(0, str(Path(__file__).parent))

project = "qiskit-excited"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
exclude_patterns = ["_build"]
html_theme_options = {"page_width": "1100px"}


class Methods(SphinxDirective):
    def run(self):
        from method_pages import method_pages

        return self.parse_text_to_nodes(method_pages())


def setup(app):
    app.add_directive("methods", Methods)
