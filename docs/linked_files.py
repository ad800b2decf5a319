"""An MkDocs hook. A page may link to any file of the repository, which then gets a page of its own in the site."""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parent
_LINK = re.compile(r"(?<=\]\()\.\./[^)#]+")


def _outside(page: File, link: str) -> Path | None:
    """The linked file, from the repository's root, unless it is part of the manual or missing."""
    target = (DOCS / page.src_uri).parent.joinpath(link).resolve()
    return target.relative_to(DOCS.parent) if target.is_file() and not target.is_relative_to(DOCS) else None


def _page_of(path: Path) -> str:
    return f"source/{path.as_posix()}.md"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    linked = {
        _outside(page, link) for page in files.documentation_pages() for link in _LINK.findall(page.content_string)
    }
    for path in filter(None, linked):
        text = (DOCS.parent / path).read_text("utf-8")
        if path.suffix != ".md":
            text = f"# `{path.as_posix()}`\n\n````{path.suffix[1:]}\n{text}````\n"
        files.append(File.generated(config, _page_of(path), content=text, inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    def within_the_site(link: re.Match[str]) -> str:
        path = _outside(page.file, link[0])
        return Path(os.path.relpath(_page_of(path), Path(page.file.src_uri).parent)).as_posix() if path else link[0]

    return _LINK.sub(within_the_site, markdown)
