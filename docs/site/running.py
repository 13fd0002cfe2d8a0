"""Runs the code in the manual's pages. The tests check what it prints, and `make gallery` writes that into them.

python docs/site/running.py PAGE...
"""

import io
import re
import sys
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

from matplotlib import pyplot
from PIL import Image

BLOCK = re.compile(r"^```(?P<language>\w+)(?: (?P<file>\S+))?\n(?P<text>.*?)^```", re.MULTILINE | re.DOTALL)
PICTURE = re.compile(r"!\[[^]]*\]\(([^)]+)\)")


def blocks(text):
    """Each block that is not a file or Python, with what the last Python block printed.

    On the way, a block with a file name is written to that file, and a Python block is run.
    """
    namespace, printed = {"__name__": "page"}, ""
    for block in BLOCK.finditer(text):
        if block["file"]:
            Path(block["file"]).write_text(block["text"], encoding="utf-8")
        elif block["language"] == "python":
            with redirect_stdout(io.StringIO()) as stream:
                exec(compile(block["text"], "page", "exec"), namespace)
            printed = stream.getvalue()
        else:
            yield block, printed


def refresh(page):
    """Rewrite the page's `output` blocks, and make its picture the last figure that its code drew."""
    text = page.read_text(encoding="utf-8")
    with TemporaryDirectory() as folder, chdir(folder):
        outputs = [(block, printed) for block, printed in blocks(text) if block["language"] == "output"]
    for block, printed in reversed(outputs):
        text = text[: block.start("text")] + printed + text[block.end("text") :]
    page.write_text(text, encoding="utf-8")
    if pyplot.get_fignums() and (picture := PICTURE.search(text)):
        pyplot.savefig(drawing := io.BytesIO(), dpi=150)
        small = Image.open(drawing).convert("RGB").quantize(255, Image.Quantize.FASTOCTREE)
        small.save(page.parent / picture[1], optimize=True)
    pyplot.close("all")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(name, flush=True)
        refresh(Path(name))
