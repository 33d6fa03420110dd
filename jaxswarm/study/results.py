"""Reads a study's folder."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ..core import checks
from . import storage


class Results:
    """The stored runs of the study that was last run in a folder. Runs of other studies there are left out."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @functools.cached_property
    def manifest(self) -> dict[str, Any]:
        manifest = storage.read_manifest(self.folder)
        if manifest is None:
            raise FileNotFoundError(
                f"{self.folder} holds no study: it has no manifest.json. Run `jaxswarm study` first."
            )
        return manifest

    @functools.cached_property
    def _wanted(self) -> dict[tuple[str, str], dict[str, Any]]:
        entries = [self.manifest["cells"][key] | {"id": key} for key in self.manifest["current"]]
        counts = {entry["id"]: len(entry["settings"]["checkpoints"]) for entry in entries}
        whole, _ = storage.survey(self.folder, counts)
        for entry in entries:
            entry["blocks"] = [block for block in whole[entry["id"]] if block.start < entry["runs"]]
            entry["stored"] = sum(min(block.stop, entry["runs"]) - block.start for block in entry["blocks"])
        return {(entry["problem"], entry["algorithm"]): entry for entry in entries}

    @functools.cached_property
    def _cells(self) -> dict[tuple[str, str], dict[str, Any]]:
        """Those that have runs, by (problem, algorithm)."""
        return {pair: entry for pair, entry in self._wanted.items() if entry["stored"]}

    @property
    def problems(self) -> list[str]:
        return list(dict.fromkeys(problem for problem, _ in self._cells))

    @property
    def algorithms(self) -> list[str]:
        return list(dict.fromkeys(algorithm for _, algorithm in self._cells))

    @property
    def warnings(self) -> list[str]:
        """What a reader of these results should know: missing runs, failures, and mixed software or hardware."""
        found = [
            f"{algorithm} on {problem} has {entry['stored']:,} of {entry['runs']:,} runs"
            + (f": {entry['failure']}" if entry["failure"] else "; run the study again to complete it.")
            for (problem, algorithm), entry in self._wanted.items()
            if entry["stored"] < entry["runs"]
        ]
        if len(self.manifest["environments"]) > 1:
            found.append("The runs come from more than one software version or device; manifest.json lists them.")
        return found

    def runs(self, problem: str | None = None, algorithm: str | None = None) -> pd.DataFrame:
        """One row per run."""
        return self._read("runs", problem, algorithm)

    def checkpoints(self, problem: str | None = None, algorithm: str | None = None) -> pd.DataFrame:
        """One row per run and checkpoint."""
        return self._read("checkpoints", problem, algorithm)

    def summary(self) -> pd.DataFrame:
        """One row per problem and algorithm: the contents of summary.csv."""
        from .summary import summarise  # which reads through this class

        return summarise(self)

    def _read(
        self, table: str, problem: str | None, algorithm: str | None, columns: Sequence[str] | None = None
    ) -> pd.DataFrame:
        if (problem, algorithm) in self._cells:
            chosen = [self._cells[problem, algorithm]]  # type: ignore[index]
        else:
            for kind, label, valid in (("problem", problem, self.problems), ("algorithm", algorithm, self.algorithms)):
                if label is not None and label not in valid:
                    raise checks.unknown(kind, label, valid)
            chosen = [e for (p, a), e in self._cells.items() if problem in (None, p) and algorithm in (None, a)]
        if not chosen:
            raise ValueError(f"{self.folder} holds no such runs yet. {' '.join(self.warnings[:1])}")
        pieces = []
        for entry in chosen:
            rows = len(entry["settings"]["checkpoints"]) if table == "checkpoints" else 1
            for block in entry["blocks"]:
                stored = storage.read_block(self.folder, table, entry["id"], block, columns and list(columns))  # type: ignore[arg-type]
                pieces.append(stored[: rows * (entry["runs"] - block.start)])
        return pa.concat_tables(pieces).to_pandas()

    def __repr__(self) -> str:
        return f"<Results in {self.folder}>"


def load(folder: "str | os.PathLike[str] | Results") -> Results:
    """Open a study's folder."""
    results = folder if isinstance(folder, Results) else Results(Path(folder))
    _ = results.manifest
    return results
