"""The reference, from the docstrings and the command line. Each part replaces a comment in its page."""

import inspect
import re

import typer
from public import MADE_FOR_YOU, MEMBERS, SECTIONS, find

from riskmdp.cli import application


def python():
    for title, names in SECTIONS.items():
        yield f"## {title}\n\n```{{eval-rst}}\n.. currentmodule:: riskmdp\n"
        yield from map(directive, names)
        yield "```\n"


def directive(name):
    subject = find(name)
    if inspect.ismodule(subject):
        settings = [key for key, value in vars(subject).items() if isinstance(value, int)]
        return f".. automodule:: riskmdp.{name}\n   :members: {', '.join(settings)}\n"
    if not inspect.isclass(subject):
        return f".. autofunction:: riskmdp.{name}\n"
    if issubclass(subject, Exception):
        return f".. autoexception:: riskmdp.{name}\n"
    methods = "".join(f"\n   .. automethod:: {member}\n" for member in MEMBERS.get(name, ()))
    return f".. autoclass:: riskmdp.{name}\n{methods}"


def hide_constructor(app, kind, name, subject, options, signature, result):
    return ("", None) if name.removeprefix("riskmdp.") in MADE_FOR_YOU else None


def commands():
    for name, command in typer.main.get_command(application()).commands.items():
        context = typer.Context(command, info_name=f"riskmdp {name}")
        yield f"## riskmdp {name}\n\n{inspect.cleandoc(command.help)}\n"
        yield f"```text\n{command.get_usage(context)}\n```\n\n| Argument or flag | Meaning |\n|---|---|"
        for record in filter(None, (parameter.get_help_record(context) for parameter in command.params)):
            flag, meaning = (" ".join(text.split()).replace("|", r"\|") for text in record)
            yield f"| `{flag}` | {meaning.replace('<', '&lt;')} |"
        yield ""


def fill(app, name, source):
    parts = {"python": python, "commands": commands}
    source[0] = re.sub(r"<!-- generated: (\w+) -->", lambda found: "\n".join(parts[found[1]]()), source[0])


def setup(app):
    app.connect("source-read", fill)
    app.connect("autodoc-process-signature", hide_constructor)
    return {"parallel_read_safe": True}
