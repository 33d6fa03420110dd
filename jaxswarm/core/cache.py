"""The folder where compiled programs are kept between processes. Whatever goes wrong with it counts as a miss."""

import hashlib
import os
import secrets
from contextlib import suppress
from pathlib import Path

import jax

LIMIT_BYTES = 2**30
_OFF = ("", "0", "off", "false", "no", "none")
_CHECKSUM_BYTES = 32
_SUFFIX = ".program"


def folder() -> Path | None:
    """Where the entries are; None if the cache is off, or if others could put code there for this user to load."""
    chosen = os.environ.get("JAXSWARM_CACHE")
    if (chosen is not None and chosen.strip().lower() in _OFF) or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    with suppress(OSError, RuntimeError):  # no home, or a read-only one
        path = (Path(chosen).expanduser() if chosen else _usual_place()) / "programs"
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        path.mkdir(exist_ok=True, mode=0o700)
        status = path.stat()
        if not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
            return path
    return None


def _usual_place() -> Path:
    beside_jax = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    if beside_jax and "://" not in beside_jax:
        return Path(beside_jax) / "jaxswarm"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxswarm"


def _checksum(key: str, data: bytes) -> bytes:
    return hashlib.sha256(key.encode() + data).digest()


def read(place: Path, key: str) -> bytes | None:
    path = place / (key + _SUFFIX)
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)  # the entries unused for longest go first
    checksum, data = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return data if checksum == _checksum(key, data) else None


def write(place: Path, key: str, data: bytes) -> None:
    """An entry appears whole, by a rename, so processes need no lock."""
    if len(data) > LIMIT_BYTES // 4:
        return
    growing = place / f"{key}.{secrets.token_hex(4)}{_SUFFIX}"
    try:
        growing.write_bytes(_checksum(key, data) + data)
        growing.replace(place / (key + _SUFFIX))
        _trim(place)
    except OSError:
        with suppress(OSError):
            growing.unlink()


def _trim(place: Path) -> None:
    entries = []
    for path in place.glob("*" + _SUFFIX):
        with suppress(OSError):  # another process may have removed it
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    kept = 0
    for _, size, path in sorted(entries, reverse=True):
        kept += size
        if kept > LIMIT_BYTES:
            path.unlink(missing_ok=True)
