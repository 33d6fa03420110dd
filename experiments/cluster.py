"""Two processes on 127.0.0.1, with XLA's collective time-out cut to 10 s and one block that takes 25 s."""

import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import jaxswarm as js

STUDY = """problems = ["slow.py", "quick.py"]
evaluations = 100
block_runs = 1
[algorithms.pso]
runs = 1
[algorithms.more]
name = "pso"
runs = 20
problems = ["quick"]
"""
PROBLEM = """import os, time
import jaxswarm as js

def objective(x):
    time.sleep({seconds} * ("WAIT" in os.environ))
    return x[0] ** 2

problem = js.Problem(objective, [-1], [1], host=True)
"""


def run_pair(home: Path) -> None:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "jaxswarm", "study", "s.toml", "--out", "pair", "--coordinator", address]
    env = os.environ | {"WAIT": "1", "XLA_FLAGS": "--xla_cpu_collective_timeout_seconds=10"}
    pair = [subprocess.Popen([*command, "--processes", "2", "--process-id", i], cwd=home, env=env) for i in "01"]
    print("Exit codes:", [process.wait() for process in pair])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        (home / "s.toml").write_text(STUDY)
        (home / "slow.py").write_text(PROBLEM.format(seconds=0.25))
        (home / "quick.py").write_text(PROBLEM.format(seconds=0.001))
        run_pair(home)
        pair, alone = js.study.load(home / "pair"), js.study.run(home / "s.toml", home / "alone")
        files = sorted((home / "pair" / "runs").iterdir(), key=lambda path: path.stat().st_mtime)
        times = [path.stat().st_mtime for path in files]
        print(f"{len(files)} blocks stored; the last {times[-1] - times[-2]:.0f} s after all the others.")
        print("The summary is one process's:", pair.summary().equals(alone.summary()))
