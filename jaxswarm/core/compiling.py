"""Compiles functions for one device, on all cores, and keeps the programs in memory and on disk."""

import functools
import gc
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from . import cache, naming
from .devices import cores, local_devices

# JAX 0.10 drops optimisation barriers before it fuses, and then computes shared work once per consumer.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cse_barrier_expander"}
if jax.__version_info__ < (0, 11):  # the older kernel emitters compile in half the time and run as fast
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False

_this_thread = threading.local()


class _Clock:
    """Stands still while any thread waits for a compilation, so that a time limit is spent on the search."""

    def __init__(self) -> None:
        self._lock, self._waiting, self._stopped_at, self._lost = threading.Lock(), 0, 0.0, 0.0

    def __call__(self) -> float:
        with self._lock:
            return (self._stopped_at if self._waiting else time.monotonic()) - self._lost

    @contextmanager
    def stopped(self) -> Iterator[None]:
        with self._lock:
            self._stopped_at = self._stopped_at if self._waiting else time.monotonic()
            self._waiting += 1
        try:
            yield
        finally:
            with self._lock:
                self._waiting -= 1
                self._lost += 0 if self._waiting else time.monotonic() - self._stopped_at


clock = _Clock()


@contextmanager
def _tracing() -> Iterator[None]:
    """Tracing makes many objects and few cycles, and looking for cycles would take a fifth of its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        with clock.stopped():
            yield
    finally:
        if collecting:
            gc.enable()


def options_for(platform: str, split: bool = False) -> dict[str, Any]:
    """Without `split`, a CPU keeps each kernel on the thread that calls it."""
    if platform != "cpu":
        return {}
    skipped = _CPU_OPTIONS["xla_disable_hlo_passes"] + ("" if split else ",cpu-parallel-task-assigner")
    return _CPU_OPTIONS | {"xla_disable_hlo_passes": skipped}


class Signature(NamedTuple):
    """The structure, shapes and types that a pytree has as an argument in the ambient precision. It can be hashed."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]
    precision: Any
    optimised: bool  # false under `jax_disable_most_optimizations`, which rounds differently

    def abstract(self, device: Any = None) -> Any:
        sharding = None if device is None else _on_device(device)
        return self.structure.unflatten([jax.ShapeDtypeStruct(*leaf, sharding=sharding) for leaf in self.leaves])


def signature(tree: Any) -> Signature:
    leaves, structure = jax.tree.flatten(tree)
    canonical = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
    described = tuple((getattr(leaf, "shape", ()), canonical(getattr(leaf, "dtype", type(leaf)))) for leaf in leaves)
    return Signature(
        structure, described, jnp.result_type(float), not jax.config.read("jax_disable_most_optimizations")
    )


def _on_device(device: Any) -> Any:
    sharding: Any = jax.sharding  # the name differs between the supported JAX versions
    return (getattr(sharding, "make_single_device_sharding", None) or sharding.SingleDeviceSharding)(device)


class Plan(NamedTuple):
    """All that a program is made from."""

    function: Callable[..., Any]
    arguments: Signature
    device: Any
    split: bool = False  # spread each kernel over a CPU's cores
    donate: int | None = None  # the argument whose memory the results may take

    def lower(self, keep_unused: bool = False) -> tuple[Any, Signature]:
        """As a function of flat arrays, which are much quicker to pass; and the signature of its results."""
        structure, results = self.arguments.structure, []

        def flat(*leaves: Any) -> list[Any]:
            found = self.function(*structure.unflatten(leaves))
            results.append(signature(found))
            return jax.tree.leaves(found)

        flat.__name__ = self.function.__name__
        owners = [number for number, each in enumerate(structure.children()) for _ in range(each.num_leaves)]
        donated = [place for place, owner in enumerate(owners) if owner == self.donate]
        abstract = jax.tree.leaves(self.arguments.abstract(self.device))
        return jax.jit(flat, donate_argnums=donated, keep_unused=keep_unused).lower(*abstract), results[0]

    def compile(self, lowered: Any) -> Any:
        """The options only add speed, so an XLA that refuses them gets none."""
        options = options_for(self.device.platform, self.split)
        if options:  # JAX's own setting may have changed by the time that this thread runs
            options["xla_backend_optimization_level"] = 3 if self.arguments.optimised else 0
            options["xla_cpu_parallel_codegen_split_count"] = min(2 * cores(), 32)  # each part has a fixed cost
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError:
            return lowered.compile()


class Program:
    """A plan that is being compiled, or loaded from disk, on another thread. Its `results` are known at once."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self._folder = plan, cache.folder()
        self._setting = naming.surroundings(plan.device), options_for(plan.device.platform, plan.split), plan.donate
        name = naming.name((plan.function, plan.arguments))
        stored = self._read(name)
        if stored is None:
            lowered, self.results = plan.lower(keep_unused=name is None)  # so that its text says all
            self._pending = _threads().submit(self._compile, lowered, name)
        else:
            self.results, binary = stored
            self._pending = _threads().submit(self._load, binary)

    @functools.cached_property
    def flat(self) -> Any:
        """The executable, from the arguments' leaves to the results' leaves."""
        with clock.stopped():
            return self._pending.result() or self.plan.compile(self.plan.lower()[0])

    def __call__(self, *arguments: Any) -> Any:
        return self.results.structure.unflatten(self.flat(*jax.tree.leaves(arguments)))

    def _compile(self, lowered: Any, name: str | None) -> Any:
        if self._folder is None:
            return self.plan.compile(lowered)
        text = lowered.as_text()
        if "callback" in text:  # it points into this process
            return self.plan.compile(lowered)
        results = self.results if name else None
        if name is None or "custom_call" in text:  # lowering is also what loads a library such as LAPACK
            name = naming.digest(name, text)
            if (stored := self._read(name)) and (loaded := self._load(stored[1])):
                return loaded
        _this_thread.second_hand = False
        executable = self.plan.compile(lowered)
        if _this_thread.second_hand:
            return executable
        with suppress(Exception):  # not every backend and program can be serialised
            _store(self._folder, name, self._setting, (results, serialize_executable.serialize(executable)))
        return executable

    def _read(self, name: str | None) -> Any:
        return _fetch(self._folder, name, self._setting)

    def _load(self, binary: tuple[bytes, Any, Any]) -> Any:
        device = self.plan.device
        with suppress(Exception):
            return serialize_executable.deserialize_and_load(*binary, backend=device.client, execution_devices=[device])
        return None


@functools.cache
def _threads() -> ThreadPoolExecutor:
    def notice(event: str, **details: Any) -> None:
        """An executable that came from JAX's own cache serialises without its kernels, and would fail when run."""
        if event == "/jax/compilation_cache/cache_hits":
            _this_thread.second_hand = True

    jax.monitoring.register_event_listener(notice)
    return ThreadPoolExecutor(cores(), "jaxswarm-compiler")


def _fetch(folder: Path | None, name: str | None, setting: Any) -> Any:
    if folder and name and (data := cache.read(folder, naming.digest(name, setting))):
        with suppress(Exception):
            return pickle.loads(data)
    return None


def _store(folder: Path | None, name: str | None, setting: Any, value: Any) -> None:
    if folder and name:
        cache.write(folder, naming.digest(name, setting), pickle.dumps(value))


@functools.lru_cache(maxsize=512)
@_tracing()
def build(plan: Plan) -> Program:
    return Program(plan)


def program(function: Callable[..., Any], *arguments: Any, device: Any = None, **options: Any) -> Program:
    """Starts to compile a function for arguments like these, which may be abstract. `options` are those of `Plan`."""
    return build(Plan(function, signature(arguments), device or local_devices()[0], **options))


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Like `jax.jit(function)(*arguments)`, but compiled as `solve` compiles, so that it rounds alike."""
    return program(function, *arguments)(*arguments)


def shapes(function: Callable[..., Any], *arguments: Any) -> Any:
    """Like `jax.eval_shape`, but remembered as programs are."""
    return _shapes(function, signature(arguments))


@functools.lru_cache(maxsize=512)
@_tracing()
def _shapes(function: Callable[..., Any], arguments: Signature) -> Any:
    entry = cache.folder(), naming.name((function, arguments)), ("shapes", naming.surroundings(local_devices()[0]))
    results = _fetch(*entry)
    if results is None:
        results = signature(jax.eval_shape(function, *arguments.abstract()))
        _store(*entry, results)
    return results.abstract()
