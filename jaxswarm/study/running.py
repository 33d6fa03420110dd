"""Runs a study: finds what its folder lacks, computes that block by block, and stores each as it ends."""

import json
import os
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jax

from ..engine.progress import Progress, reporting
from . import blocks, cluster, complexity, identity, storage
from .results import Results
from .spec import Cell, Study
from .spec_file import read

Block = tuple[int, int, int]  # the cell's number, the first run, and one past the last


class StudyError(RuntimeError):
    """Some cells failed. All the others are stored."""


def cell_id(cell: Cell) -> str:
    """Files are named by a hash, so that no label becomes a path."""
    return identity.digest(cell.problem_label, cell.algorithm_label)


def run(study: Study | str | os.PathLike[str], out: str | os.PathLike[str], *, progress: Progress = False) -> Results:
    """Run a study, or a study file, into the folder `out`. Runs that are already there are kept.

    Under `jax.distributed`, every process makes this call and takes its share. Only process 0 uses the folder.
    """
    study = study if isinstance(study, Study) else read(study)
    folder = _Folder(study, Path(out))
    outline = identity.digest([(identity.describe_cell(study, c, {}), cell_id(c), c.runs) for c in study.cells])
    if len(set(cluster.gather(outline.encode()))) > 1:
        raise ValueError("The processes were given different studies. Start each with the same file.")
    with ExitStack() as stack:
        todo = [tuple(block) for block in cluster.lead(lambda: folder.open(stack))]
        report = stack.enter_context(reporting(progress if jax.process_index() == 0 else False, study.title))
        _work(study, todo, folder, report)
        failures = cluster.lead(folder.close)
        report(1.0)
    if failures:
        raise StudyError(
            "\n  ".join([f"{len(failures)} of {len(study.cells)} cells failed; the rest are stored.", *failures])
        )
    return Results(folder.path)


def _work(study: Study, todo: list[Any], folder: "_Folder", report: Callable[[float], Any]) -> None:
    """In each round every process computes one block, and process 0 stores them all."""
    weights = [(stop - start) * study.cells[number].evaluations for number, start, stop in todo]
    total, spent, count, failed = sum(weights), 0, jax.process_count(), set()
    for first in range(0, len(todo), count):
        batch, weight = todo[first : first + count], sum(weights[first : first + count])
        mine = [block for block in batch[jax.process_index() :][:1] if block[0] not in failed]
        parcel = _attempt(study, mine[0], lambda s, a=spent, w=weight: report((a + s * w) / total)) if mine else {}
        shared = {name: cluster.gather(parcel.get(name, b"")) for name in (*storage.TABLES, "error")}
        parcels = [(block, {name: each[i] for name, each in shared.items()}) for i, block in enumerate(batch)]
        failed |= {block[0] for block, each in parcels if each["error"]}
        cluster.lead(lambda parcels=parcels: folder.store(parcels))  # type: ignore[misc]
        spent += weight


def _attempt(study: Study, block: Block, report: Any) -> dict[str, bytes]:
    try:
        tables = blocks.compute(study, study.cells[block[0]], range(*block[1:]), report)
    except Exception as error:
        return {"error": _message(error).encode()}
    return {name: storage.encode(table) for name, table in tables.items()}


def _message(error: Exception) -> str:
    return traceback.format_exception_only(error)[0].strip().partition("\n")[0]


def _missing(have: list[range], runs: int, size: int) -> Iterator[range]:
    start = 0
    for block in [*have, range(runs, runs)]:
        end = min(block.start, runs)
        yield from (range(first, min(first + size, end)) for first in range(start, end, size))
        start = max(start, block.stop)


class _Folder:
    """Process 0's side: the lock, the manifest and the files."""

    def __init__(self, study: Study, path: Path) -> None:
        self.study, self.path = study, path
        self.manifest: dict[str, Any] = {}

    def open(self, stack: ExitStack) -> list[Block]:
        """Check the study against what is stored, and list the blocks to compute."""
        study = self.study
        stack.enter_context(storage.writing(self.path))
        old, stored = storage.read_manifest(self.path), storage.stored_cells(self.path)
        if old is None and stored:
            raise ValueError(f"{self.path} holds runs but no manifest.json to say what they are. Use another folder.")
        cells = {key: entry for key, entry in (old["cells"] if old else {}).items() if key in stored}
        self._describe(cells)
        self.manifest = {
            "title": study.title,
            "baseline": study.baseline,
            "current": [cell_id(cell) for cell in study.cells],
            "published": list(study.figures),
            "environments": old["environments"] if old and stored else [],
            "cells": cells,
        }
        live = {n: cell for n, cell in enumerate(study.cells) if not cells[cell_id(cell)]["failure"]}
        whole, damaged = storage.survey(self.path, {cell_id(cell): len(cell.checkpoints) for cell in live.values()})
        todo = [
            (number, runs.start, runs.stop)
            for number, cell in live.items()
            for runs in _missing(whole[cell_id(cell)], cell.runs, blocks.block_size(study, cell))
        ]
        if todo and (here := identity.environment()) not in self.manifest["environments"]:
            self.manifest["environments"].append(here)
        storage.write_manifest(self.path, self.manifest)
        for path in damaged:
            path.unlink(missing_ok=True)
        return todo

    def _describe(self, cells: dict[str, Any]) -> None:
        problems: dict[str, Any] = {}
        for cell in self.study.cells:
            if cell.problem_label not in problems:
                try:
                    problems[cell.problem_label] = identity.describe_problem(cell.problem), None
                except Exception as error:
                    problems[cell.problem_label] = {}, _message(error)
            problem, failure = problems[cell.problem_label]
            before = cells.get(cell_id(cell), {})
            settings = json.loads(json.dumps(identity.describe_cell(self.study, cell, problem)))
            if changes := list(identity.differences(before.get("settings", {}), settings)):
                raise ValueError(
                    f"{self.path} holds runs of {cell.algorithm_label!r} on {cell.problem_label!r} with other "
                    f"settings: {'; '.join(changes[:3])}. Use another folder or a new label, or restore the settings."
                )
            cells[cell_id(cell)] = (
                {"settings": settings}
                | before
                | {
                    "problem": cell.problem_label,
                    "algorithm": cell.algorithm_label,
                    "runs": cell.runs,
                    "dimension": cell.problem.dimension,
                    "published_as": cell.published_as,
                    "failure": failure,
                }
            )

    def store(self, parcels: list[tuple[Block, dict[str, bytes]]]) -> None:
        for (number, start, stop), parcel in parcels:
            key = cell_id(self.study.cells[number])
            if parcel["error"]:
                self.manifest["cells"][key]["failure"] = parcel["error"].decode()
                storage.write_manifest(self.path, self.manifest)
            elif parcel["runs"]:
                storage.write_block(self.path, key, range(start, stop), parcel)

    def close(self) -> list[str]:
        """Time the cells if asked to, and list the failures."""
        entries = [self.manifest["cells"][key] for key in self.manifest["current"]]
        for cell, entry in zip(self.study.cells, entries):
            if self.study.complexity and not entry["failure"] and "complexity" not in entry:
                entry["complexity"] = complexity.measure(self.study, cell)
                storage.write_manifest(self.path, self.manifest)
        return [f"{each['algorithm']} on {each['problem']}: {each['failure']}" for each in entries if each["failure"]]
