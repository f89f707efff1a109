"""The site: `make docs` builds it into out/site, with no network, and runs no example."""

import re
import sys

from docutils.nodes import SkipNode
from latex2mathml.converter import convert

import sparsescan as ss
from sparsescan.models.base import Model

project = "sparsescan"
author = copyright = "The sparsescan developers"
release = ss.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
# The source is the repository's root, so that one link works in the site and in a clone.
root_doc = "docs/index"
include_patterns = ["docs/**", "notebooks/*.ipynb", "CONTRIBUTING.md"]
exclude_patterns = [".*", "out", "**/.ipynb_checkpoints"]
nb_execution_mode = "off"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "code"
autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
python_maximum_signature_line_length = 88
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"sparsescan {release}"
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]
html_extra_path = ["site/index.html"]
html_copy_source = False
html_math_renderer = "mathml"

# Scans, models and kernels share methods with the rest of the package that are not for users.
SCAN_MEMBERS = {"image_shape", "share", "rms", "segmentation_error", "undersample", "direct_image"}
SCAN_MEMBERS |= {"predict", "operator", "problem", "calibrated", "frames"}
MODEL_MEMBERS = {"bind", "simulate"}


def is_private(app, what, name, member, skip, options):
    place = app.env.current_document
    owner = getattr(sys.modules[place.autodoc_module], place.autodoc_class, None)
    if what == "module" or not isinstance(owner, type):
        return None
    if issubclass(owner, ss.scans.Scan):
        return name not in SCAN_MEMBERS
    if issubclass(owner, Model):
        return name not in MODEL_MEMBERS
    is_numpyros = any(base.__module__.startswith("numpyro") for base in owner.__mro__)
    is_field = name in getattr(owner, "__dataclass_fields__", ())
    is_repeated = (
        issubclass(owner, ss.models.potentials.Potential) and not owner.__abstractmethods__
    )
    return is_numpyros or is_field or is_repeated or None


def escape_signs(app, what, name, member, options, lines):
    """Docstrings write |x|, R2* and `Gibbs`es, which reStructuredText would take for markup."""

    def escaped(found):
        return f"{found['code']}\\ " if found["code"] else f"\\{found[0]}"

    lines[:] = [re.sub(r"(?P<code>`[^`]*`)|[|*]", escaped, line) for line in lines]
    if what == "property" and lines:  # what came before a colon would be taken for its type
        lines[0] = lines[0].replace(":", " –")


def write_mathml(display):
    """Browsers draw MathML themselves, where MathJax would come from another host."""

    def visit(writer, node):
        # latex2mathml leaves no room round these.
        latex = node.astext().replace(r"\sim", r"\; ∼ \;")
        mathml = convert(re.sub(r"\\log (?=\S)", r"\\log \\, ", latex), display=display)
        writer.body.append(
            f'<div class="equation">{mathml}</div>' if display == "block" else mathml
        )
        raise SkipNode

    return visit, None


def setup(app):
    app.connect("autodoc-skip-member", is_private)
    app.connect("autodoc-process-docstring", escape_signs, priority=400)  # before Napoleon
    app.add_html_math_renderer("mathml", write_mathml("inline"), write_mathml("block"))
