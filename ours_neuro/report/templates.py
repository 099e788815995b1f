"""Load the HTML templates in `assets`."""

from functools import cache
from importlib.resources import files

import jinja2
from markupsafe import Markup


@cache
def load_template(name: str) -> jinja2.Template:
    """Return a template that escapes all text, and raises if it uses a name that it lacks."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ours_neuro.report", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.globals["inline"] = _inline
    return environment.get_template(name)


def _inline(*names: str) -> Markup:
    """Return these scripts or style sheets of `assets` as they are, one after the other."""
    folder = files("ours_neuro.report") / "assets"
    return Markup("\n".join((folder / name).read_text("utf-8") for name in names))
