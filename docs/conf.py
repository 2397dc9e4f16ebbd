"""The site needs no network: formulas become MathML, which browsers render themselves."""

from importlib import metadata

from docutils import nodes
from latex2mathml.converter import convert

project, release = "jaxq", metadata.version("jaxq")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_math_renderer = "furo", "mathml"
html_show_copyright = html_copy_source = html_show_search_summary = smartquotes = False
myst_enable_extensions, myst_heading_anchors, myst_update_mathjax = ["dollarmath"], 3, False
default_role, autodoc_typehints, autodoc_member_order = "literal", "none", "bysource"
# A colon in these sections does not follow a type.
napoleon_use_ivar, napoleon_custom_sections = True, ["Returns", "Yields"]


def rendering(display):
    def visit(translator, node):
        translator.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", rendering("inline"), rendering("block"))
