"""The HTML pages of `report` and `reproduce`, from the templates beside this file. Jinja escapes users' text."""

from typing import Any

import jinja2

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, "templates"), autoescape=True, trim_blocks=True, keep_trailing_newline=True
)


def render(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(f"{template}.html").render(values)
