"""Sphinx's settings for ``make docs``. The pages are plain Markdown, which also reads well unbuilt."""

import sys
from pathlib import Path

from sphinx.application import Sphinx

from jaxrv import __version__

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE))

project, release = "jaxrv", __version__
author = copyright = "the jaxrv developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 4
highlight_language = "text"
default_role = "literal"

autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
# Plain lists, in which one entry may describe several names, as in "ra, dec: ...".
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jaxrv {release}"
html_copy_source = False


def _from_root(name: str) -> str:
    """A file of the repository's root, with its links as seen from this folder."""
    text = (HERE.parent / name).read_text(encoding="utf-8")
    return text.replace("](", "](../").replace("](../docs/", "](").replace("](../#", "](#")


def _fill(_: Sphinx, page: str, source: list[str]) -> None:
    """The README and the changelog become pages, and the reference gains what is generated for it."""
    from generated import PAGES

    if page == "index":
        source[0] = _from_root("README.md") + source[0][source[0].index("\n```{toctree}") :]
    elif page == "changelog":
        source[0] = _from_root("CHANGELOG.md")
    elif page in PAGES:
        source[0] += "\n" + "\n".join(PAGES[page]())
    source[0] = source[0].replace("../README.md", "index.md").replace("../CHANGELOG.md", "changelog.md")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _fill)
