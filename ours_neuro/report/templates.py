"""Fill a page of ``assets``. Users' text is escaped."""

from collections.abc import Mapping
from typing import Any


def render(name: str, content: Mapping[str, Any]) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ours_neuro.report", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template(name).render(content)
