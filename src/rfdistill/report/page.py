"""One self-contained HTML page, with its figures also written as files."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from rfdistill.report import charts
from rfdistill.report.charts import Figure
from rfdistill.report.tables import Table
from rfdistill.results.selection import flatten_config
from rfdistill.storage import atomic


@dataclass(frozen=True)
class Picture:
    """A figure that is drawn already: file contents by suffix."""

    name: str
    caption: str
    files: Mapping[str, bytes]


@dataclass(frozen=True)
class Strip:
    """Small PNG pictures, each under its name."""

    caption: str
    pictures: Mapping[str, bytes]


Part = Table | Figure | Picture | Strip | str


@dataclass(frozen=True)
class Page:
    """`parts` are shown in order; a string is a paragraph."""

    title: str
    verdict: str
    parts: Sequence[Part]
    protocol: Mapping[str, Any]
    warnings: Sequence[str] = field(default_factory=list)

    def write(self, folder: Path) -> None:
        parts = [self._prepared(part, folder / "figures") for part in self.parts]
        templates = Environment(
            loader=PackageLoader("rfdistill.report", "."), autoescape=True, undefined=StrictUndefined
        )
        html = templates.get_template("page.html").render(
            page=self, parts=parts, protocol=flatten_config(self.protocol), colour=charts.method_color
        )
        atomic.write_text(folder / "report.html", html)

    @staticmethod
    def _prepared(part: Part, figures: Path) -> tuple[str, Any]:
        if isinstance(part, str | Table):
            return "table" if isinstance(part, Table) else "text", part
        if isinstance(part, Strip):
            pictures = {name: base64.b64encode(content).decode() for name, content in part.pictures.items()}
            return "strip", {"caption": part.caption, "pictures": pictures}
        files = part.files if isinstance(part, Picture) else charts.render_figure(part)
        for suffix, content in files.items():
            atomic.write_bytes(figures / f"{part.name}.{suffix}", content)
        return "figure", {"name": part.name, "caption": part.caption, "png": base64.b64encode(files["png"]).decode()}
