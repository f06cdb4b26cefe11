"""The manual's site: `python -m sphinx -W docs build/site`.

It needs no network to build or read.
"""

from docutils import nodes
from latex2mathml.converter import convert

import jaxic

project, release, copyright = "jaxic", jaxic.__version__, "The jaxic developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"jaxic {release}"
html_math_renderer = "mathml"
default_role = "code"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_default_options = {
    "members": True,
    "inherited-members": "object,tuple,int,BaseException,Node,ModelPart",
}
napoleon_google_docstring, napoleon_use_ivar, napoleon_use_rtype = False, True, False


def _as_mathml(display):
    """Browsers draw MathML themselves, so the pages load no script for it."""

    def visit(translator, node):
        translator.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def _without_signature(app, what, name, target, options, signature, returns):
    """Users never construct a result, so its arguments are not shown."""
    if what == "class" and "\nAttributes\n" in (target.__doc__ or "").replace("    ", ""):
        return "", None
    return None


def setup(app):
    app.add_html_math_renderer("mathml", _as_mathml("inline"), _as_mathml("block"))
    app.connect("autodoc-process-signature", _without_signature)
