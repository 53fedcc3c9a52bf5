"""MkDocs hooks that bring in the README and the examples, so that one link serves a checkout and
the site alike."""

import re
from pathlib import Path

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
    for script in (ROOT / "examples").glob("*.py"):
        code = script.read_text(encoding="utf-8")
        pages[f"examples/{script.stem}.md"] = f"# examples/{script.name}\n\n```python\n{code}```\n"
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](examples/\1.md)", markdown)
