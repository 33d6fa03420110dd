"""Studies across seeds: run algorithms x problems x grids, store the runs, and report on them.

`run(study, folder)` computes what the folder lacks, `load(folder)` reads it, and `report(folder)` writes the report.
"""

from . import statistics
from .reports import plots
from .reports.ioh import export_ioh
from .reports.reporting import report
from .results import Results, load
from .running import StudyError, run
from .spec import Study
from .spec_file import read

__all__ = ["Results", "Study", "StudyError", "export_ioh", "load", "plots", "read", "report", "run", "statistics"]
