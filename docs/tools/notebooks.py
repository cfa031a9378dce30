"""Makes a page of each notebook, from the outputs that are stored in it.

The plot of the cell tagged `gallery` is named after its notebook, so that other pages can show it.
"""

import base64
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_NOTEBOOKS = Path(__file__).resolve().parents[2] / "notebooks"
# The theme lays out only those tables that have no style or class of their own.
_TABLE_STYLES = re.compile(
    r'<style.*?</style>| (border|class)="[^"]*"| style="text-align[^"]*"', re.S
)


def on_files(files: Files, config: MkDocsConfig) -> None:
    for path in sorted(_NOTEBOOKS.glob("*.ipynb")):
        for name, content in _files_of(path):
            files.append(File.generated(config, f"notebooks/{name}", content=content))


def _files_of(path: Path) -> Iterator[tuple[str, str | bytes]]:
    """The page, its plots, and the notebook itself."""
    notebook, blocks = path.read_bytes(), []
    for cell in json.loads(notebook)["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            blocks.append(_with_site_links(source))
            continue
        blocks.append(f"```python\n{source}\n```")
        for output in cell["outputs"]:
            if plot := output.get("data", {}).get("image/png"):
                in_gallery = "gallery" in cell["metadata"].get("tags", ())
                name = f"{path.stem}.png" if in_gallery else f"{path.stem}-{len(blocks)}.png"
                yield name, base64.b64decode(plot)
                blocks.append(f"[![The plot that this code draws]({name})]({name})")
            else:
                blocks.append(_text_or_table(output))
    blocks.append(f"[Download this notebook]({path.name}){{ .md-button download }}")
    yield f"{path.stem}.md", "\n\n".join(blocks)
    yield path.name, notebook


def _with_site_links(markdown: str) -> str:
    """A notebook links to files as they lie in the repository, which also works in Jupyter."""
    return re.sub(r"(\]\(\w+)\.ipynb", r"\1.md", markdown).replace("](../docs/", "](../")


def _text_or_table(output: dict[str, Any]) -> str:
    forms = output.get("data") or {"text/plain": output["text"]}
    if "text/html" in forms:
        return f'<div class="output">{_TABLE_STYLES.sub("", "".join(forms["text/html"]))}</div>'
    return f"```{{ .text .output .no-copy }}\n{''.join(forms['text/plain']).rstrip()}\n```"
