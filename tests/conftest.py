"""Compiling is most of the suite's time, so LLVM's optimiser is off unless a test asks for `optimised`."""

import os
import tempfile

import jax
import pytest

import jaxswarm as js
from jaxswarm.engine import choice


def optimise(wanted):
    jax.config.update("jax_disable_most_optimizations", not wanted)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(not wanted)


def pytest_configure(config):
    """Workers and subprocesses share one cache of compiled programs, which lasts for this run of the tests."""
    if "JAXSWARM_CACHE" not in os.environ:
        cache = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(cache.cleanup)
        os.environ.update(JAXSWARM_CACHE=cache.name)
    optimise(False)


@pytest.fixture
def optimised():
    """For tests of rounding, which the optimiser changes, and for long searches."""
    optimise(True)
    yield
    optimise(False)


@pytest.fixture
def fused(monkeypatch):
    """For tests that would otherwise compile a job's small form and then its large one."""
    monkeypatch.setattr(choice, "_FUSING_SECONDS", -1)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module", params=js.list_algorithms())
def name(request):
    """Every algorithm."""
    return request.param
