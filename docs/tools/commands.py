"""Makes the command line's reference page from its `--help`."""

import html
from collections import defaultdict
from typing import Any

import typer
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from swath.cli.app import app

_INTRODUCTION = """# Commands

What `swath COMMAND --help` prints. The guide is [Command line](../cli.md).
"""


def on_files(files: Files, config: MkDocsConfig) -> None:
    group: Any = typer.main.get_command(app)
    sections = [_section(name, command) for name, command in group.commands.items()]
    page = "\n".join([_INTRODUCTION, *sections])
    files.append(File.generated(config, "reference/commands.md", content=page))


def _section(name: str, command: Any) -> str:
    context = typer.Context(command, info_name=name)
    usage = " ".join(["swath", name, *command.collect_usage_pieces(context)])
    paragraphs = [f"## swath {name}", f"```text\n{usage}\n```"]
    for text in command.help.split("\n\n"):
        paragraphs.append(f"```sh\n{text}\n```" if text.startswith("swath ") else text)

    panels = defaultdict(list)
    for parameter in command.params:
        if record := parameter.get_help_record(context):
            flags, meaning = record
            title = parameter.rich_help_panel or f"{parameter.param_type_name.title()}s"
            panels[title].append(f"`{flags}`\n:   {html.escape(meaning, quote=False)}")
    for title, entries in panels.items():
        paragraphs += [f"{title}\n{{ .docstring-section }}", *entries]
    return "\n\n".join(paragraphs) + "\n"
