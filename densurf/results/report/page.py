"""A page of text, tables and figures, as one file that needs nothing else."""

import io
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import resources
from itertools import compress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
from matplotlib.axes import Axes

from densurf import __version__
from densurf._support.display import Cell, cell_text, is_numeric_column, printable
from densurf._support.errors import InputError
from densurf._support.storage import atomic_write
from densurf.results.plots.canvas import figure_of
from densurf.results.report.layouts import Layouts

_RASTER_DPI = 170
_PIXELS_AN_INCH = 96
_UNSAFE = re.compile(r"[^A-Za-z0-9_.~ /:;=,'()+-]+")


class Page:
    """Each method adds a block at the end. Whatever text it is given stays text."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self.title, self.subtitle = title, subtitle
        self._blocks: list[dict[str, Any]] = []
        self._layouts = Layouts()

    def section(self, title: str) -> None:
        self._add("section", text=title, anchor=f"section-{self._count('section')}")

    def subsection(self, title: str) -> None:
        self._add("subsection", text=title)

    def text(self, text: str) -> None:
        self._add("text", text=text)

    def headline(self, label: str, value: str, *details: str) -> None:
        self._add("headline", label=label, value=value, details=details)

    def warnings(self, messages: Iterable[str]) -> None:
        if distinct := list(dict.fromkeys(messages)):
            self._add("warnings", messages=distinct)

    def facts(self, facts: Mapping[str, Cell]) -> None:
        self._add("facts", facts=[(name, cell_text(value)) for name, value in facts.items()])

    def table(
        self,
        header: Sequence[str],
        rows: Iterable[Sequence[Cell]],
        caption: str = "",
        *,
        strong: Collection[int] = (),
    ) -> None:
        """The first column names the rows, and `strong` holds those in bold. A blank column is left out."""
        if not (cells := [list(row) for row in rows]):
            return
        used = [at == 0 or any(row[at] != "" for row in cells) for at in range(len(header))]
        header = list(compress(header, used))
        cells = [list(compress(row, used)) for row in cells]
        self._add(
            "table",
            header=header,
            rows=[[cell_text(cell) for cell in row] for row in cells],
            numeric=[is_numeric_column(column) for column in zip(*cells, strict=True)],
            strong=strong,
            caption=caption,
            number=self._count("table"),
        )

    def figures(self, panels: Iterable[Axes], caption: str = "") -> None:
        """Panels that flow side by side under one caption. Each is the whole figure that its axes are on."""
        if pictures := [_picture(ax, caption, self._layouts) for ax in panels]:
            self._add("figures", pictures=pictures, caption=caption, number=self._count("figures"))

    @contextmanager
    def guarded(self, subject: str) -> Iterator[None]:
        """Turn a section's failure into a warning, so that hours of fitting are not lost to a figure."""
        try:
            yield
        except Exception as error:
            reason = str(error) if isinstance(error, InputError) else repr(error)
            message = f"The report's section on {subject} is incomplete: {reason}"
            self.warnings([message])
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def html(self) -> str:
        files = resources.files("densurf.results.report")
        environment = jinja2.Environment(
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters["printable"] = printable
        return environment.from_string(files.joinpath("page.html").read_text("utf-8")).render(
            title=self.title,
            subtitle=self.subtitle,
            blocks=self._blocks,
            style=files.joinpath("page.css").read_text("utf-8"),
            version=__version__,
        )

    def write(self, path: str | Path) -> None:
        html = self.html()
        with atomic_write(Path(path)) as temporary:
            temporary.write_text(html, encoding="utf-8")

    def _add(self, kind: str, **content: Any) -> None:
        self._blocks.append({"kind": kind, **content})

    def _count(self, kind: str) -> int:
        return 1 + sum(block["kind"] == kind for block in self._blocks)


def _picture(ax: Axes, caption: str, layouts: Layouts) -> dict[str, Any]:
    figure = figure_of(ax)
    drawing = io.BytesIO()
    with warnings.catch_warnings():
        # The browser sets the text, in any font that has the letters.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        layouts.fix(figure)
        figure.savefig(drawing, format="svg", dpi=_RASTER_DPI, metadata={"Date": None, "Creator": None})
    width, height = figure.get_size_inches() * _PIXELS_AN_INCH
    title = " ".join((ax.get_title("left") or ax.get_title()).split())
    return {
        "data": _data_address(drawing.getvalue().decode()),
        "width": round(width),
        "height": round(height),
        "wide": width > 4.5 * _PIXELS_AN_INCH,
        "description": ": ".join(filter(None, [title, caption.split(". ")[0]])) or "A figure",
    }


def _data_address(svg: str) -> str:
    """An address that is safe within double quotes. As an image, an SVG runs and fetches nothing."""

    def shortened(tag: re.Match) -> str:
        outline = re.sub(r' d="[^"]*"', lambda path: re.sub(r"(\.\d\d)\d+", r"\1", path[0]), tag[0])
        return " ".join(outline.replace("'", "&apos;").replace('"', "'").split())

    tight = re.sub(r"<[^>]*>", shortened, re.sub(r">\s+<", "><", svg[svg.index("<svg") :]))
    return "data:image/svg+xml," + _UNSAFE.sub(lambda run: quote(run[0], safe=""), tight)
