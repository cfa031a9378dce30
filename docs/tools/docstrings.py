"""Shows the package's docstrings as Markdown in the API reference.

They have NumPy's sections, but several arguments may share an entry, and `Returns` is a sentence.
Griffe's NumPy parser would repeat the first and split the second at every line.
"""

import re
from typing import Any

import griffe

_USUAL_SECTIONS = ("Parameters", "Attributes", "Returns", "Raises", "Notes", "Examples")
_SECTION = re.compile(r"^(\w.*)\n-{3,}\n", re.MULTILINE)
# An unindented line of names, and directly under it their indented description.
_ENTRY = re.compile(r"^(\S.*)\n    (?=\S)", re.MULTILINE)
_SESSION = re.compile(r"(?:^>>> .*\n(?:.+\n)*)", re.MULTILINE)
_PAGE = re.compile(r"`?\bdocs/([\w-]+)\.md(#[\w-]+)?`?")
_PUBLIC_NAME = re.compile(r"(?<!\[)`(swath(?:\.\w+)+)`")
_FENCED = re.compile(r"(^ *```.*?^ *```)", re.MULTILINE | re.DOTALL)


class Markdown(griffe.Extension):
    """Rewrites each docstring as it is loaded."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = as_markdown(obj.docstring.value)


def as_markdown(docstring: str) -> str:
    """Sections get a title, entries a definition list, and public names and pages a link."""
    parts = _FENCED.split(docstring + "\n")
    parts[::2] = [_outside_fences(text) for text in parts[::2]]
    return "".join(parts)


def _outside_fences(text: str) -> str:
    text = _SECTION.sub(_title, text)
    text = _ENTRY.sub(_definition, text)
    text = _SESSION.sub(r"```pycon\n\g<0>```\n", text)
    text = _PAGE.sub(r"[the manual](../\1.md\2)", text)
    return _PUBLIC_NAME.sub(r'<autoref identifier="\1" optional><code>\1</code></autoref>', text)


def _title(section: re.Match[str]) -> str:
    """A topic is a heading, but the usual sections would only crowd the table of contents."""
    if section[1] in _USUAL_SECTIONS:
        return f"{section[1]}\n{{ .docstring-section }}\n\n"
    return f"# {section[1]}\n\n"


def _definition(entry: re.Match[str]) -> str:
    term = entry[1]
    if re.fullmatch(r"[^\s`]+(, [^\s`]+)*", term):
        term = ", ".join(f"`{name}`" for name in term.split(", "))
    elif term.startswith((">>>", "...", "- ")) or term.endswith(":"):
        return entry[0]
    return f"\n{term}\n:   "
