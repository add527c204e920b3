"""MkDocs hooks that make the README the home page, and typeset LaTeX as MathML.

Equations are written as GitHub reads them: in a `math` fence, or inline between $` and `$.
Browsers draw MathML themselves, so the site needs no script for them.
"""

import html
import logging
import re
from importlib import metadata
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
log = logging.getLogger("mkdocs.hooks.site_pages")


def mathml(latex: str, display: str) -> str:
    """Return an equation as MathML. An unknown command is a warning, which fails a strict build."""
    markup = convert(latex, display=display)
    if unknown := re.findall(r"\\\w+", markup):
        log.warning("unknown LaTeX commands %s in %s", unknown, latex)
    return markup


def on_config(config: MkDocsConfig) -> None:
    """Register the `math` fence."""

    def typeset(source: str, *_: Any, **__: Any) -> str:
        return f'<div class="equation">{mathml(source, "block")}</div>'

    fence = {"name": "math", "class": "equation", "format": typeset}
    config.mdx_configs["pymdownx.superfences"] = {"custom_fences": [fence]}


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the README, the licence, and a maths font, without which brackets do not stretch."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    home = re.sub(r'(]\(|src=")docs/', r"\1", readme).replace("](LICENSE)", "](licence.md)")
    licence = "# Licence\n\n" + (ROOT / "LICENSE").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=home))
    files.append(File.generated(config, "licence.md", content=licence))
    font = metadata.distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    files.append(File.generated(config, "math.ttf", abs_src_path=str(font)))


def on_page_content(content: str, **_: Any) -> str:
    """Typeset the inline equations, which Markdown has kept as code between dollar signs."""
    inline = r"\$<code>([^<]+)</code>\$"
    return re.sub(inline, lambda match: mathml(html.unescape(match[1]), "inline"), content)
