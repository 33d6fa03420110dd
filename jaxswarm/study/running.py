"""Runs a study: takes each block of runs that its folder lacks, computes it, and stores it as it ends."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from ..engine.progress import Progress, reporting
from . import blocks, cluster, sharing, storage
from .folder import Block, Desk, Folder, Outcome, failure_message
from .results import Results
from .spec import Study
from .spec_file import read


class StudyError(RuntimeError):
    """Some cells failed. All the others are stored."""


def run(study: Study | str | os.PathLike[str], out: str | os.PathLike[str], *, progress: Progress = False) -> Results:
    """Run a study, or a study file, into the folder `out`. Runs that are already there are kept.

    Under `jax.distributed`, every process makes this call and takes the next block whenever it is free. Only process 0
    uses the folder. SIGTERM to any of them ends them all, once what is finished is stored.
    """
    with cluster.membership() as member:
        study = study if isinstance(study, Study) else read(study)
        with (
            sharing.desk(member, Folder(study, Path(out))) as desk,
            reporting(progress if jax.process_index() == 0 else False, study.title) as report,
        ):
            _work(study, desk, report)
            failures = desk.finish()
            report(1.0)
    if failures:
        heading = f"{len(failures)} of {len(study.cells)} cells failed; the rest are stored."
        raise StudyError("\n  ".join([heading, *failures]))
    return Results(Path(out))


def _work(study: Study, desk: Desk, report: Callable[[float], Any]) -> None:
    def progress(block: Block, share: float) -> None:
        report(desk.progress(block, share))

    while block := desk.take():
        desk.store(block, _attempt(study, block, functools.partial(progress, block)))


def _attempt(study: Study, block: Block, progress: Callable[[float], Any]) -> Outcome:
    try:
        tables = blocks.compute(study, study.cells[block.cell], block.runs, progress)
    except Exception as error:
        return Outcome({}, failure_message(error))
    return Outcome({name: storage.encode(table) for name, table in tables.items()})
