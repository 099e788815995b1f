"""Load the HTML templates in `assets`."""

from functools import cache

import jinja2


@cache
def load_template(name: str) -> jinja2.Template:
    """Return a template that escapes all text, and raises if it uses a name that it lacks."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ours_neuro.report", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template(name)
