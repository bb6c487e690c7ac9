"""Sphinx settings. The site's source is the checkout itself, so links work there and on a code host alike."""

import importlib
import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

PACKAGES = ("leadtime", "dp", "lpmodels", "validation")

project = html_title = "leadtime"
root_doc = "README"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["README.md", "docs/*.md", "examples/README.md", "leadtime/course/lessons/*.ipynb"]
exclude_patterns = [".*", "build", "tests"]
html_theme = "furo"
html_show_copyright = html_show_sourcelink = False
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_math_renderer = "mathml"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests execute the notebooks
# A slider's output holds a widget and a still picture. The site has no kernel, so it shows the picture.
nb_mime_priority_overrides = [("html", "application/vnd.jupyter.widget-view+json", None)]
autodoc_typehints = "none"
autodoc_class_signature = "separated"
napoleon_use_ivar = True


def add_generated_parts(app: Any, page: str, source: list[str]) -> None:
    """A contents page lists the pages that it links to under each heading, and the API page every public name."""
    if page in ("README", "docs/teaching"):
        for section in re.split(r"^#+ ", source[0], flags=re.MULTILINE):
            linked = re.findall(r"^\| (?:\d+ \| )?\[[^]]+\]\(([^)#]+)\.(?:md|ipynb)\)", section, re.MULTILINE)
            if linked:
                caption = section.partition("\n")[0]
                source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n" + "\n".join(linked) + "\n```\n"
    if page == "docs/api":
        for name in PACKAGES:
            package = importlib.import_module(name)
            entries = "\n".join(_entry(package, member) for member in sorted(package.__all__, key=str.lower))
            source[0] += f"\n## {name}\n\n{package.__doc__}\n\n```{{eval-rst}}\n{entries}\n```\n"


def _entry(package: Any, name: str) -> str:
    member, path = getattr(package, name), f"{package.__name__}.{name}"
    if not callable(member):
        return (
            f".. py:data:: {path}\n   :value: {member!r}\n\n   The code of this answer, for a subclass of Dynamics.\n"
        )
    if not isinstance(member, type):
        return f".. autofunction:: {path}\n"
    options = [
        ":members:",
        ":inherited-members: BaseModel, BaseException, object",
        ":exclude-members: __init__, __new__, model_config",
    ]
    # A class that two packages export is indexed under its own.
    options += [":no-index:"] * (member.__module__.partition(".")[0] != package.__name__)
    return f".. autoclass:: {path}\n" + "".join(f"   {option}\n" for option in options)


def write_math(translator: Any, node: Any) -> None:
    """As MathML, which browsers set themselves, so that the site works offline."""
    is_block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if is_block else "inline")
    translator.body.append(f'<div class="equation">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def copy_front_page(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copyfile(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
    app.connect("source-read", add_generated_parts)
    app.connect("build-finished", copy_front_page)
