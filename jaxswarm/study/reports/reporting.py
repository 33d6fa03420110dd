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
from .. import summary
from ..results import Results, load
from . import formats, plots, tables

_MOST_ALGORITHMS, _MOST_PROBLEMS = 12, 48  # in one plot
_PLOTS = (
    ("convergence", "Convergence", plots.convergence),
    ("runtime_ecdf", "Runtime distributions", plots.runtime_ecdf),
    ("final_errors", "Final errors", plots.final_errors),
    ("median_run", "The median run", plots.median_run),
)


def report(results: plots.Source) -> Path:
    """Write report.html, summary.csv, tables/ and plots/ into a study's folder, and return the page's path."""
    results = load(results)
    folder, baseline, overall = results.folder, results.manifest["baseline"], results.summary()
    ranking, errors = summary.ranking(results, overall), summary.cec_errors(results)
    beside = summary.beside_published(results, overall)
    everything = [
        tables.comparison(overall, baseline),
        tables.ranks(ranking),
        tables.beside_published(beside),
        tables.final_values(overall),
        tables.success(overall),
        tables.tests(overall, baseline),
        tables.cec_errors(errors),
        tables.complexity(summary.cec_complexity(results)),
    ]
    for part in ("tables", "plots"):
        (folder / part).mkdir(exist_ok=True)
    for name, frame in (("summary.csv", overall), ("tables/cec2006.csv", errors), ("tables/published.csv", beside)):
        _put(folder / name, formats.csv(frame).encode() if len(frame) else None)
    for table in everything:
        for suffix, write in (("md", formats.markdown), ("tex", formats.latex)):
            _put(folder / "tables" / f"{table.name}.{suffix}", write(table).encode() if table.rows else None)

    pictures = []
    for name, title, note, figure in _figures(results, ranking):
        drawn = {kind: None if figure is None else _render(figure, kind) for kind in ("png", "pdf")}
        for kind, data in drawn.items():
            _put(folder / "plots" / f"{name}.{kind}", data)
        if figure and drawn["png"]:
            source = "data:image/png;base64," + base64.b64encode(drawn["png"]).decode()
            pictures.append(
                {
                    "name": name,
                    "title": title,
                    "note": note,
                    "source": source,
                    "width": round(96 * figure.get_figwidth()),
                }
            )

    template = jinja2.Environment(autoescape=True).from_string(
        (files(__package__) / "report.html.j2").read_text("utf-8")
    )
    shown = [table for table in everything if table.rows]
    page = template.render(
        results=results,
        tables=shown,
        pictures=pictures,
        cells=list(results._cells.values()),
        runs=int(overall["runs"].sum()),
    )
    write_atomically(folder / "report.html", page.encode())
    return folder / "report.html"


def _put(path: Path, data: bytes | None) -> None:
    """Without data, an earlier report's file must not stay to pass for this one's."""
    if data is None:
        path.unlink(missing_ok=True)
    else:
        write_atomically(path, data)


def _figures(results: Results, ranking: Any) -> Iterator[tuple[str, str, str, Figure | None]]:
    leading = list(results.algorithms if ranking is None else ranking[0].index)[:_MOST_ALGORITHMS]
    algorithms, problems = [each for each in results.algorithms if each in leading], results.problems[:_MOST_PROBLEMS]
    cut = ""
    if len(algorithms) < len(results.algorithms) or len(problems) < len(results.problems):
        cut = f" Only the {len(algorithms)} leading algorithms and the first {len(problems)} problems are drawn."
    for name, title, plot in _PLOTS:
        yield name, title, " ".join((plot.__doc__ or "").split()) + cut, plot(results, problems, algorithms)
    note = "Friedman ranks of the median runs. Bars join algorithms that Nemenyi's test cannot tell apart at 5%."
    yield "critical_difference", "Critical difference", note, ranking and plots.critical_difference(results)


def _render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=130, metadata={"CreationDate" if kind == "pdf" else "Software": None})
    figure.set_layout_engine("none")  # the next format keeps this layout, which is most of the cost
    return buffer.getvalue()
