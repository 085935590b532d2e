"""Sphinx settings, and the directives that list the methods and the options."""

import sys
from pathlib import Path

from sphinx.util.docutils import SphinxDirective

from qiskit_excited import __version__

sys.path.insert(0, str(Path(__file__).parent))

project = "qiskit-excited"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath", "deflist"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
exclude_patterns = ["_build"]
html_theme_options = {"page_width": "1100px"}


class Methods(SphinxDirective):
    def run(self):
        from generated import method_pages

        return self.parse_text_to_nodes(method_pages())


class Options(SphinxDirective):
    def run(self):
        from generated import option_table

        return self.parse_text_to_nodes(option_table())


def setup(app):
    app.add_directive("methods", Methods)
    app.add_directive("options", Options)
