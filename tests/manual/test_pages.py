"""What holds for every page, and for the docstrings that the API reference shows."""

import inspect
import re

import pytest
from docstring_parser import parse

import tpc_lightning as tpc
from tests.manual.pages import PAGES, read
from tests.runs import REPOSITORY
from tpc_lightning import callbacks, datamodules

PUBLIC = {
    f"{home.__name__}.{name}": getattr(home, name) for home in (tpc, callbacks, datamodules) for name in home.__all__
}
_NOT_PROSE = r"```.*?```|`[^`]*`|^#[^\n]*|^:::[^\n]*|!\[[^\]]*\]|(?<=\])\([^)]*\)"


def page_name(page):
    return page.relative_to(REPOSITORY).as_posix()


def prose_of(text):
    return re.sub(_NOT_PROSE, lambda match: "." * len(match[0]), text, flags=re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_a_name_with_two_senses_is_only_quoted(page):
    assert re.findall(r"(?:2|two)-layer.*", re.sub(r'"[^"\n]*"', "", prose_of(read(page))), re.IGNORECASE) == []


@pytest.mark.parametrize("page", [*PAGES, REPOSITORY / "CONTRIBUTING.md"], ids=page_name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", read(page))
    assert [target for target in targets if not (page.parent / target).is_file()] == []


def test_the_api_reference_has_every_public_name():
    shown = [name for page in PAGES for name in re.findall(r"^::: (\S+)", read(page), re.MULTILINE)]
    assert sorted(shown) == sorted(PUBLIC)


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if inspect.isfunction(value)])
def test_a_public_function_describes_its_arguments_result_and_errors(name):
    described = parse(PUBLIC[name].__doc__)
    assert [one.arg_name for one in described.params] == list(inspect.signature(PUBLIC[name]).parameters)
    assert described.returns and described.raises
