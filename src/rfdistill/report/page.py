"""Writes a report as one self-contained HTML page, and its figures as files beside it."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from rfdistill.report import charts
from rfdistill.report.charts import Figure
from rfdistill.report.tables import Table
from rfdistill.report.terms import find_terms
from rfdistill.results.selection import flatten_config
from rfdistill.storage import atomic


@dataclass(frozen=True)
class RenderedFigure:
    """A captioned figure that is already drawn. `files` holds its PNG and PDF contents by file suffix."""

    name: str
    caption: str
    files: Mapping[str, bytes]


@dataclass(frozen=True)
class ThumbnailStrip:
    """A captioned row of small PNG pictures, each shown under its name."""

    caption: str
    pictures: Mapping[str, bytes]


PagePart = Table | Figure | RenderedFigure | ThumbnailStrip | str


@dataclass(frozen=True)
class Page:
    """The content of one report.html.

    From the top, it shows the `verdict` (the outcome in a few sentences), the `warnings`, the `parts` in order, the
    definitions of the terms that it uses, and the `protocol` (how it was all measured). A string part is a paragraph.
    """

    title: str
    verdict: str
    parts: Sequence[PagePart]
    protocol: Mapping[str, Any]
    warnings: Sequence[str] = field(default_factory=list)

    def write(self, folder: Path) -> None:
        """Write report.html into `folder`, and each figure as PNG and PDF into its figures/."""
        parts = [_render_part(part, folder / "figures") for part in self.parts]
        protocol = flatten_config(self.protocol)
        texts = [self.title, self.verdict, *self.warnings]
        texts += [text for part in self.parts for text in _iter_text(part)]
        texts += [str(value) for value in protocol.values()]
        templates = Environment(
            loader=PackageLoader("rfdistill.report", "."), autoescape=True, undefined=StrictUndefined
        )
        html = templates.get_template("page.html").render(
            page=self,
            parts=parts,
            terms=find_terms("\n".join(texts)),
            protocol=protocol,
            method_color=charts.method_color,
        )
        atomic.write_text(folder / "report.html", html)


def _render_part(part: PagePart, figures_folder: Path) -> tuple[str, Any]:
    """Return a part's kind and its content for the HTML template. A figure is also written into `figures_folder`."""
    if isinstance(part, str):
        return "text", part
    if isinstance(part, Table):
        return "table", part
    if isinstance(part, ThumbnailStrip):
        pictures = {name: base64.b64encode(content).decode() for name, content in part.pictures.items()}
        return "strip", {"caption": part.caption, "pictures": pictures}
    files = part.files if isinstance(part, RenderedFigure) else charts.render_figure(part)
    for suffix, content in files.items():
        atomic.write_bytes(figures_folder / f"{part.name}.{suffix}", content)
    return "figure", {"name": part.name, "caption": part.caption, "png": base64.b64encode(files["png"]).decode()}


def _iter_text(part: PagePart) -> Iterator[str]:
    """Yield the text that a reader sees in a part of the page, including a figure's axis labels and legend."""
    if isinstance(part, str):
        yield part
    elif isinstance(part, Table):
        yield part.to_markdown()
    else:
        yield part.caption
    if isinstance(part, Figure):
        for panel in part.panels:
            yield from (panel.title, panel.xlabel, panel.ylabel)
            yield from panel.levels
            yield from (series.label or series.name for series in panel.series)
