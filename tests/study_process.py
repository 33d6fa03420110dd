"""One of the two processes of test_study_cluster.py: `python study_process.py SCENE HOME ADDRESS NUMBER`."""

import functools
import itertools
import os
import signal
import sys
import time
from pathlib import Path

import jax
import pytest

import jaxswarm as js
from jaxswarm.cli import app
from jaxswarm.study import blocks, cluster, post

scene, home, address, number = sys.argv[1], Path(sys.argv[2]), sys.argv[3], int(sys.argv[4])
compute = blocks.compute


def before_each_block(action):
    """Calls `action(how many blocks this process has begun, progress)`."""
    begun = itertools.count(1)

    def wrapped(study, cell, runs, progress):
        action(next(begun), progress)
        return compute(study, cell, runs, progress)

    blocks.compute = wrapped


def until(condition, meanwhile=lambda: None):
    while not condition():
        meanwhile()
        time.sleep(0.02)


def command():
    flags = ["--coordinator", address, "--processes", "2", "--process-id", str(number)]
    app(["study", str(home / "s.toml"), "--out", str(home / ("unused" if number else "out")), *flags])


def signalled(name, victim):
    """Each finishes two blocks. In the third, the victim gets the signal and the other computes without end."""

    def action(begun, progress):
        if begun == 3 and number == victim:
            until((home / "both busy").exists)
            os.kill(os.getpid(), getattr(signal, name))
            until(lambda: False)
        elif begun == 3:
            (home / "both busy").touch()
            until(lambda: False, lambda: progress(0.5))

    before_each_block(action)
    command()


def unequal(out, slow, seconds):
    """The slow process's first block lasts `seconds`, and until every other block is stored."""

    def action(begun, _):
        if begun == 1 and number == slow:
            (home / f"{out} begun").touch()
            time.sleep(seconds)
            until(lambda: len(list((home / out).glob("runs/*"))) == 19)
        until((home / f"{out} begun").exists)

    before_each_block(action)
    js.study.run(home / "s.toml", home / out)


def troubles():
    """Every process hears of a fault in any of them, and can go on to another study."""
    with pytest.raises((ValueError, OSError), match="different studies"):
        js.study.run(js.study.Study(["g06"], ["pso"], seed=number), home / "never")
    with pytest.raises(OSError, match="no study file"):
        js.study.run(home / ("lost.toml" if number else "s.toml"), home / "never")
    with pytest.raises(OSError, match="a study needs a folder"):
        js.study.run(home / "s.toml", home / "s.toml")
    before_each_block(lambda *_: 1 / 0)
    with pytest.raises(js.study.StudyError, match="2 of 2 cells failed"):
        js.study.run(home / "s.toml", home / "failed")


def large_letter():
    with cluster.membership() as member:
        member.send(1 - number, "store", parts=[bytes([number]) * 6_000_000])  # beyond gRPC's usual limit
        assert member.wait()[0].parts == [bytes([1 - number]) * 6_000_000]


def both_posts():
    from jax._src.lib import _jax

    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.distributed.initialize(
        address, 2, number, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    assert post.coordinator_store() is not None
    large_letter()
    unequal("slow leader", 0, 0)
    unequal("slow follower", 1, 0)
    troubles()
    post.coordinator_store = lambda: None
    unequal("rounds", 1, 5)
    troubles()


if scene == "command":
    command()
elif scene == "both posts":
    both_posts()
else:
    signalled(scene.split()[0], int(scene.split()[1]))
