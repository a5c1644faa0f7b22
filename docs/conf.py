"""Sphinx's settings. Build the site with `python scripts/build_docs.py`, which also writes the generated pages."""

import re
from pathlib import Path

from docutils import nodes

import crw_gym

DOCS = Path(__file__).resolve().parent
HIDDEN_COLON = "\N{RATIO}"

project = "crw-gym"
release = crw_gym.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext", "sphinx_copybutton"]
exclude_patterns = ["_build"]
default_role = "code"
smartquotes = False  # it would turn the two hyphens of an option into a dash

myst_heading_anchors = 3
autodoc_inherit_docstrings = False  # those of Gymnasium are not valid reStructuredText
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes and units, which say more than NumPy's long type names
# These members serve the package's other modules, and are not for users.
autodoc_default_options = {
    "exclude-members": "decides_locally, explain_failure, fused_rule, is_non_idling, members, quick_load"
}
napoleon_use_ivar = True
toc_object_entries = False  # each public name has a heading of its own

html_theme = "furo"
html_title = "crw-gym"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False


def adapt_links(app, name, source):
    """Adapt a page that is written for the repository to the site, which has other files.

    A link to a folder or to a Markdown file outside docs/ becomes its text. In the catalogue, the name of each
    network becomes a link to its generated page.
    """

    def within_the_site(link):
        target = ((DOCS / name).parent / link[2]).resolve()
        is_a_page = target.is_dir() or target.suffix == ".md"
        return link[1] if is_a_page and target.exists() and not target.is_relative_to(DOCS) else link[0]

    def to_its_page(code):
        page = f"generated/CRW-{code[1]}-v0.md"
        return f"[{code[0]}](../{page})" if (DOCS / page).exists() else code[0]

    source[0] = re.sub(r"\[([^][]*)\]\((\.\./[^)#]*)[^)]*\)", within_the_site, source[0])
    if name == "reference/catalogue":
        source[0] = re.sub(r"`(\w+)`", to_its_page, source[0])


def mark_prose_cells(app, document):
    """Let the style sheet keep table cells with much text from becoming narrow on a phone."""
    for cell in document.findall(nodes.entry):
        if len(cell.astext()) > 60 and cell is not cell.parent[0]:
            cell["classes"].append("prose")


def hide_colons(app, what, name, member, options, lines):
    """Keep Napoleon from reading the words before a colon as the type of a property or of a returned value."""
    for number, line in enumerate(lines):
        starts_a_value = lines[number - 1] == "Returns:" if number else what in ("property", "attribute")
        if starts_a_value:
            lines[number] = line.replace(":", HIDDEN_COLON)


def restore_colons(app, what, name, member, options, lines):
    lines[:] = [line.replace(HIDDEN_COLON, ":") for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", hide_colons, priority=400)  # Napoleon has 500
    app.connect("autodoc-process-docstring", restore_colons, priority=600)
    app.connect("source-read", adapt_links)
    app.connect("doctree-read", mark_prose_cells)
