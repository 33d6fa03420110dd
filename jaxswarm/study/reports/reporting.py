"""Writes a study's report."""

import base64
import io
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from ...core.files import write_atomically
from ..results import Results, Source, load, stored_of
from . import formats, plots, rankings, tables

_MOST_ALGORITHMS, _MOST_PROBLEMS = 12, 48  # in one plot
_PLOTS = (
    ("convergence", "Convergence", plots.convergence),
    ("runtime_ecdf", "Runtime distributions", plots.runtime_ecdf),
    ("final_errors", "Final errors", plots.final_errors),
    ("median_run", "The median run", plots.median_run),
)


def report(results: Source) -> Path:
    """Write report.html, summary.csv, tables/ and plots/ into a study's folder, and return the page's path."""
    results = load(results)
    stored, summary, folder = stored_of(results), results.summary(), results.folder
    made = [make(stored, summary) for make in tables.TABLES]
    for part in ("tables", "plots"):
        (folder / part).mkdir(exist_ok=True)
    write_atomically(folder / "summary.csv", formats.csv(summary).encode())
    for table in made:
        _write_table(folder / "tables", table)
    pictures = [_write_picture(folder / "plots", *each) for each in _figures(results)]

    template = (files(__package__) / "report.html.j2").read_text("utf-8")
    page = (
        jinja2.Environment(autoescape=True)
        .from_string(template)
        .render(
            results=results,
            tables=[table for table in made if table.rows],
            pictures=[picture for picture in pictures if picture],
            cells=list(stored.cells.values()),
            runs=int(summary["runs"].sum()),
            instances=tables.instances(stored),
        )
    )
    write_atomically(folder / "report.html", page.encode())
    return folder / "report.html"


def _write_table(folder: Path, table: formats.Table) -> None:
    for suffix, write in (("md", formats.markdown), ("tex", formats.latex)):
        _put(folder / f"{table.name}.{suffix}", write(table).encode() if table.rows else None)
    has_figures = table.rows and table.figures is not None
    _put(folder / f"{table.name}.csv", formats.csv(table.figures).encode() if has_figures else None)


def _write_picture(folder: Path, name: str, title: str, note: str, figure: Figure | None) -> dict[str, Any] | None:
    """Returns what the page needs to show it."""
    drawn = {} if figure is None else {kind: _render(figure, kind) for kind in ("png", "pdf")}
    for kind in ("png", "pdf"):
        _put(folder / f"{name}.{kind}", drawn.get(kind))
    if figure is None:
        return None
    source = "data:image/png;base64," + base64.b64encode(drawn["png"]).decode()
    return {"name": name, "title": title, "note": note, "source": source, "width": round(96 * figure.get_figwidth())}


def _put(path: Path, data: bytes | None) -> None:
    """Without data, an earlier report's file must not stay to pass for this one's."""
    if data is None:
        path.unlink(missing_ok=True)
    else:
        write_atomically(path, data)


def _figures(results: Results) -> Iterator[tuple[str, str, str, Figure | None]]:
    ranking = rankings.friedman(stored_of(results))
    leading = list(results.algorithms if ranking is None else ranking.ranks.index)[:_MOST_ALGORITHMS]
    algorithms, problems = [each for each in results.algorithms if each in leading], results.problems[:_MOST_PROBLEMS]
    cut = ""
    if len(algorithms) < len(results.algorithms) or len(problems) < len(results.problems):
        cut = f" Only the {len(algorithms)} leading algorithms and the first {len(problems)} problems are drawn."
    for name, title, plot in _PLOTS:
        yield name, title, " ".join((plot.__doc__ or "").split()) + cut, plot(results, problems, algorithms)
    note = "Friedman ranks of the median runs. Bars join algorithms that Nemenyi's test cannot tell apart at 5%."
    figure = None if ranking is None else plots.critical_difference(results)
    yield "critical_difference", "Critical difference", note, figure


def _render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=130, metadata={"CreationDate" if kind == "pdf" else "Software": None})
    figure.set_layout_engine("none")  # the next format keeps this layout, which is most of the cost
    return buffer.getvalue()
