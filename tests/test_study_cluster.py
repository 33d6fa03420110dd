"""Two processes on 127.0.0.1 give the summary of one, whatever their blocks cost and whichever of them is killed."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

import jaxswarm as js

TEXT = """problems = ["g06"]
runs = 70
evaluations = 5000
block_runs = 7
[algorithms.pso]
inertia = [0.6, 0.7]
"""


@pytest.fixture
def expected(tmp_path):
    (tmp_path / "s.toml").write_text(TEXT)
    return js.study.run(tmp_path / "s.toml", tmp_path / "alone").summary().to_csv()


@contextmanager
def pair(scene, home):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, Path(__file__).with_name("study_process.py"), scene, home, address]
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_collective_timeout_seconds=4"
    settings = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "env": os.environ | {"XLA_FLAGS": flags}}
    processes = [subprocess.Popen([*command, str(number)], text=True, **settings) for number in (0, 1)]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.wait()
            process.stderr.close()


def assert_ends(processes, code):
    errors = [process.communicate(timeout=200)[1] for process in processes]
    assert [process.returncode for process in processes] == [code] * len(processes), errors


def test_no_process_waits_for_a_slow_block_and_faults_reach_all(expected, tmp_path):
    """A slow block ends only once the other process has done all the rest, and outlasts XLA's time-out."""
    with pair("both posts", tmp_path) as processes:
        assert_ends(processes, 0)
    for out in ("slow leader", "slow follower", "rounds"):
        assert js.study.load(tmp_path / out).summary().to_csv() == expected
    assert not (tmp_path / "never").exists()


def test_the_same_command_resumes_after_a_signal_to_either_process(expected, tmp_path):
    def stored():
        return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in tmp_path.glob("out/runs/*")}

    for name, victim in (("SIGTERM", 0), ("SIGTERM", 1), ("SIGKILL", 0), ("SIGKILL", 1)):
        before = stored()
        (tmp_path / "both busy").unlink(missing_ok=True)
        with pair(f"{name} {victim}", tmp_path) as processes:
            if name == "SIGTERM":
                assert_ends(processes, 143)
                assert len(stored()) == len(before) + 4
            else:
                assert_ends([processes[victim]], -signal.SIGKILL)
        assert before.items() <= stored().items()
    before = stored()
    with pair("command", tmp_path) as processes:
        assert_ends(processes, 0)
    assert before.items() <= stored().items()
    assert js.study.load(tmp_path / "out").summary().to_csv() == expected
    assert not (tmp_path / "unused").exists()
