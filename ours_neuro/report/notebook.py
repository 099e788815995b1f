"""A report that shows itself in a notebook."""

import html
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

from ours_neuro.files import write_text


@dataclass
class HTMLReport:
    """One self-contained page. ``str`` gives its HTML.

    Attributes
    ----------
    html : str
        The whole page.
    height : int
        Its height in a notebook, in pixels.
    """

    html: str = field(repr=False)
    height: int = 800

    def __str__(self) -> str:
        return self.html

    def _repr_html_(self) -> str:
        """Return the page in an iframe, which keeps its style and shortcuts from the notebook's."""
        style = f"width: 100%; height: {self.height}px; border: 0; background: white"
        page = html.escape(self.html)
        return f'<iframe title="Outlier report" style="{style}" srcdoc="{page}"></iframe>'

    def save_as_html(self, path: str | PathLike) -> None:
        """Write the page to a file, which needs no other file to be read."""
        write_text(Path(path), self.html)

    def open_in_browser(self) -> None:
        """Save the page in a temporary folder, and open it in the default browser."""
        import tempfile
        import webbrowser

        path = write_text(Path(tempfile.mkdtemp(), "report.html"), self.html)
        webbrowser.open(path.as_uri())
