"""The manual's pages, and the code and commands on them."""

import re
import shlex

from tests.runs import REPOSITORY

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").rglob("*.md"))]


def read(page):
    """A page's text. `page#Heading` is only that section."""
    path, _, heading = str(page).partition("#")
    text = (REPOSITORY / path).read_text(encoding="utf-8")
    return text.split(f"\n## {heading}\n")[1].partition("\n## ")[0] if heading else text


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", read(page), re.DOTALL)


def shell_lines(page):
    return [shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines()]


def commands(page):
    """The arguments of each `python -m tpc_lightning`."""
    return [words[3:] for words in shell_lines(page) if words[:3] == ["python", "-m", "tpc_lightning"]]


def run_python(page):
    """Runs all of a page's Python as one script, and returns its names."""
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    return names
