import os
import tempfile

import jax
import pytest

import jaxswarm as js


def pytest_configure(config):
    """Workers and subprocesses share one cache of compiled programs, which lasts for this run of the tests."""
    if "JAXSWARM_CACHE" not in os.environ:
        cache = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(cache.cleanup)
        os.environ.update(JAXSWARM_CACHE=cache.name)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def quick_compiles():
    """For tests that run many small operations once each."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="module", params=js.list_algorithms())
def name(request):
    """Every algorithm."""
    return request.param
