"""A self-contained HTML page. All text is escaped here, so callers pass it as it is."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template

from matplotlib.figure import Figure


def small_figure() -> Figure:
    """Its text stays readable at a phone's width."""
    return Figure(figsize=(5.2, 4.0), layout="constrained")


class Page:
    def __init__(self, title: str) -> None:
        self._title = title
        self._parts = list[str]()
        self._links = list[str]()

    def section(self, title: str) -> None:
        name = f"section-{len(self._links) + 1}"
        self._links.append(f'<a href="#{name}">{escape(title)}</a>')
        self._parts.append(f'<h2 id="{name}">{escape(title)}</h2>')

    def heading(self, title: str) -> None:
        self._parts.append(f"<h3>{escape(title)}</h3>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        head = "".join(f'<th scope="col">{escape(cell)}</th>' for cell in header)
        body = "\n".join(
            f'<tr><th scope="row">{escape(name)}</th>'
            + "".join(f"<td>{escape(cell)}</td>" for cell in cells)
            + "</tr>"
            for name, *cells in rows
        )
        table = f"<table><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table>"
        self._parts.append(f'<div class="table" tabindex="0">{table}</div>')

    def figures(self, captioned: Mapping[str, Figure]) -> None:
        self._parts.append('<div class="figures">')
        for caption, figure in captioned.items():
            figure.savefig(picture := io.BytesIO(), format="png", dpi=150)
            source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
            image = f'<img src="{source}" alt="{escape(caption)}">'
            words = escape(caption)
            self._parts.append(f"<figure>{image}<figcaption>{words}</figcaption></figure>")
        self._parts.append("</div>")

    def save(self, path: Path) -> None:
        template = Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
        links = " ".join(self._links)
        body = "\n".join(self._parts)
        text = template.substitute(title=escape(self._title), links=links, body=body)
        path.write_text(text, encoding="utf-8", errors="replace")
