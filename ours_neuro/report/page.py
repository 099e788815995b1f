"""One self-contained HTML page."""

from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import jinja2


def render(content: Mapping[str, Any]) -> str:
    assets = files("ours_neuro.report") / "assets"
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string((assets / "page.html").read_text("utf-8"))
    style, script = ((assets / name).read_text("utf-8") for name in ("page.css", "page.js"))
    return template.render(content, style=style, script=script)
