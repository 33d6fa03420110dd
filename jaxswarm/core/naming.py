"""Names a computation by everything that decides its compiled code, so that another process can find that code.

The package's own classes and functions are named by its source. Anyone else's code has no name here, since it may read
any global: a program that holds some is traced again, and named by what the trace gives.
"""

import functools
import hashlib
import inspect
import os
import platform
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

_PACKAGE = Path(__file__).parents[1]
_IMPORTED_AT = time.time()
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.dtype, np.generic)
_IRRELEVANT_SETTINGS = ("cache", "log", "traceback", "default_device")


class Unnamed(Exception):
    """Something has no name that would hold in another process."""


def digest(*pieces: Any) -> str:
    return hashlib.sha256(repr(pieces).encode()).hexdigest()


def name(thing: Any) -> str | None:
    """The name of a pytree's structure, or of nested tuples of such things and plain values; None if it has none."""
    try:
        return digest(_source(), *_words(thing))
    except Unnamed:
        return None


def _words(thing: Any) -> Iterator[Any]:
    if isinstance(thing, _PLAIN):
        yield thing
    elif isinstance(thing, jax.tree_util.PyTreeDef):
        yield from _words((thing.node_data(), thing.children()))
    elif isinstance(thing, tuple | list):
        yield len(thing)
        for each in thing:
            yield from _words(each)
    elif thing is tuple or thing is list or thing is dict or thing is type(None):
        yield thing.__name__
    elif (inspect.isclass(thing) or inspect.isfunction(thing)) and _is_ours(thing):
        yield thing.__module__, thing.__qualname__
    elif not inspect.isclass(thing) and isinstance(getattr(thing, "lasting_name", None), str):
        yield thing.lasting_name
    else:
        raise Unnamed


def _is_ours(thing: Any) -> bool:
    """Defined at the top of one of the package's modules, and with no method replaced from outside."""
    if not str(thing.__module__).startswith("jaxswarm.") or "<" in thing.__qualname__:
        return False
    members = [member for base in getattr(thing, "__mro__", ()) for member in vars(base).items()]
    methods = [member for key, member in members if inspect.isfunction(member) and not _is_generated(key)]
    return all(str(method.__module__).startswith(("jaxswarm.", "collections")) for method in methods)


def _is_generated(method: str) -> bool:
    return method.startswith("__") and method != "__call__"


@functools.cache
def _source() -> str:
    files = sorted(_PACKAGE.rglob("*.py"))
    try:
        if not files or any(file.stat().st_mtime > _IMPORTED_AT for file in files):  # not the code that is running
            raise Unnamed
        return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()
    except OSError:
        raise Unnamed from None


def surroundings(device: Any) -> str:
    """The software, the hardware, and JAX's settings as they are on this thread."""
    settings = [
        (setting, str(value))
        for setting, value in sorted(jax.config.values.items())
        if not any(word in setting for word in _IRRELEVANT_SETTINGS)
    ]
    hardware = device.platform, device.device_kind, device.id, device.client.platform_version
    return digest(_installation(), hardware, os.environ.get("XLA_FLAGS"), settings)


@functools.cache
def _installation() -> tuple[Any, ...]:
    processor = [platform.machine(), platform.node()]  # where its features are unknown, only this machine matches
    with suppress(OSError), open("/proc/cpuinfo") as file:
        lines = file.read(8192).partition("\n\n")[0].splitlines()
        processor[1:] = [line for line in lines if line.startswith(("model", "flags", "Features", "CPU part"))]
    return sys.version, jax.__version__, jax.lib.__version__, np.__version__, version("optax"), processor
