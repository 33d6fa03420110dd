"""A progress bar on standard error, or the user's own callback."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..core import checks

Progress = bool | Callable[[float], Any]


@contextmanager
def reporting(progress: Progress, label: str) -> Iterator[Callable[[float], Any]]:
    """Gives the function to call with the share done."""
    if callable(progress):
        yield progress
    elif not checks.flag("progress", progress):
        yield lambda share: None
    else:
        from rich import progress as bars
        from rich.console import Console

        columns = bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn(), bars.TimeRemainingColumn()
        title = bars.TextColumn("{task.description}", markup=False)
        with bars.Progress(title, *columns, console=Console(stderr=True), redirect_stdout=False) as bar:
            task = bar.add_task(label, total=None)  # pulses while compiling
            yield lambda share: bar.update(task, total=1, completed=share)
