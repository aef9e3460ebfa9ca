"""Build a report as one HTML file, with its pictures embedded. page.html holds the styling."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template

from matplotlib.figure import Figure

TEMPLATE = Path(__file__).with_name("page.html")


def small_figure() -> Figure:
    """Return an empty figure whose text stays readable at a phone's width."""
    return Figure(figsize=(5.2, 4.0), layout="constrained")


def _data_url(figure: Figure) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=150)
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def _table_row(row: Sequence[str]) -> str:
    name, *values = row
    cells = "".join(f"<td>{escape(value)}</td>" for value in values)
    return f'<tr><th scope="row">{escape(name)}</th>{cells}</tr>'


class Page:
    """A page that is filled from top to bottom, and then saved.

    All text is escaped here, so callers pass it as it is.
    """

    def __init__(self, title: str) -> None:
        self._title = title
        self._body: list[str] = []
        self._section_links: list[str] = []

    def section(self, title: str) -> None:
        """Start a section, with a link to it at the top of the page."""
        anchor = f"section-{len(self._section_links) + 1}"
        self._section_links.append(f'<a href="#{anchor}">{escape(title)}</a>')
        self._body.append(f'<h2 id="{anchor}">{escape(title)}</h2>')

    def heading(self, title: str) -> None:
        """Add a heading within a section."""
        self._body.append(f"<h3>{escape(title)}</h3>")

    def text(self, text: str) -> None:
        """Add a paragraph."""
        self._body.append(f"<p>{escape(text)}</p>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        """Add a table. The first cell of each row is that row's name."""
        head = "".join(f'<th scope="col">{escape(cell)}</th>' for cell in header)
        body = "\n".join(_table_row(row) for row in rows)
        table = f"<table><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table>"
        # The tab index lets a keyboard scroll a table that is wider than the screen.
        self._body.append(f'<div class="table" tabindex="0">{table}</div>')

    def figures(self, captioned: Mapping[str, Figure]) -> None:
        """Add a grid of figures, each under the key that is its caption."""
        self._body.append('<div class="figures">')
        for caption, figure in captioned.items():
            escaped = escape(caption)
            image = f'<img src="{_data_url(figure)}" alt="{escaped}">'
            self._body.append(f"<figure>{image}<figcaption>{escaped}</figcaption></figure>")
        self._body.append("</div>")

    def save(self, path: Path) -> None:
        template = Template(TEMPLATE.read_text(encoding="utf-8"))
        html = template.substitute(
            title=escape(self._title),
            links=" ".join(self._section_links),
            body="\n".join(self._body),
        )
        path.write_text(html, encoding="utf-8", errors="replace")
