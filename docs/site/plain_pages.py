"""What the site needs beyond plain Markdown, worked out from the plain Markdown."""

import re
from pathlib import Path

from pygments.lexers.special import TextLexer

NAMED_BLOCK = re.compile(r"^```(\w+) (\S+)\n", re.MULTILINE)
LISTED_PAGE = re.compile(r"^\| \[[^]]+\]\(([\w/-]+)\.md\)", re.MULTILINE)


def prepare(app, name, source):
    """A block's file name becomes its caption. The pages in the first column of an index's tables go in the menu."""
    source[0] = NAMED_BLOCK.sub(r"```{code-block} \1\n:caption: \2\n", source[0])
    if Path(name).name == "index":
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", *LISTED_PAGE.findall(source[0]), "```\n"])


def setup(app):
    for language in ("csv", "output"):
        app.add_lexer(language, TextLexer)
    app.connect("source-read", prepare)
    return {"parallel_read_safe": True}
