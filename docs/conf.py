"""The manual and the reference as a site: `sphinx-build -W docs build/docs`."""

import re

from sphinx.ext.napoleon import Config, GoogleDocstring

import aaq_jax

project = "aaq-jax"
release = aaq_jax.__version__
html_theme = "furo"
html_show_copyright = False

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.viewcode"]
myst_heading_anchors = 3
default_role = "literal"  # docstrings put code between single backticks

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes, which say more than the aliases expand to
toc_object_entries_show_parents = "hide"

SECTIONS = Config(
    napoleon_use_param=False, napoleon_custom_sections=[("Attributes", "params_style")]
)


def read_docstring(app, what, name, thing, options, lines):
    """Google's sections, and an indented block after a paragraph kept as it is typed.

    Napoleon as an extension would take the words before a property's first colon for its type.
    """
    text = re.sub(r"^(\S.*\n\n)(?=    )", r"\1::\n\n", "\n".join(lines), flags=re.M)
    lines[:] = GoogleDocstring(text, SECTIONS).lines()


def skip_field(app, what, name, thing, skip, options):
    """A named tuple's fields are described by its class."""
    return skip or (thing.__doc__ or "").startswith("Alias for field number")


def setup(app):
    app.connect("autodoc-process-docstring", read_docstring)
    app.connect("autodoc-skip-member", skip_field)
