"""MkDocs hooks that bring in the README and the examples, and turn formulas into MathML.

One link then serves a checkout and the site alike, and a browser needs no script to show a formula.
"""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
NOTICE = "jaxmc/qmc/joe_kuo_LICENCE.txt"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = {
        "index.md": readme.replace("](docs/", "](").replace(f"]({NOTICE}", "](licences/sobol.txt"),
        "licences/sobol.txt": (ROOT / NOTICE).read_text(encoding="utf-8"),
    }
    for name in ("site.css", "iframe-worker.js"):
        pages[f"assets/{name}"] = Path(__file__).with_name(name).read_text(encoding="utf-8")
    for script in (ROOT / "examples").glob("*.py"):
        code = script.read_text(encoding="utf-8")
        pages[f"examples/{script.stem}.md"] = f"# examples/{script.name}\n\n```python\n{code}```\n"
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](examples/\1.md)", markdown)


def on_page_content(content: str, **_: object) -> str:
    def as_mathml(match: re.Match[str]) -> str:
        display = "block" if match[1] == "div" else "inline"
        return convert(html.unescape(match[2]), display=display)

    formula = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(formula, as_mathml, content, flags=re.DOTALL)
