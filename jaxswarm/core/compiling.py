"""Compiles functions for one device, on all cores, and keeps the programs in memory and on disk."""

import functools
import gc
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from . import cache, fusion, naming
from .devices import cores, local_devices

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
def tracing() -> Iterator[None]:
    """Tracing makes many objects and few cycles, and looking for cycles would take a fifth of its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        with clock.stopped():
            yield
    finally:
        if collecting:
            gc.enable()


def options_for(platform: str, split: bool = False, optimised: bool = True) -> dict[str, Any]:
    """Without `split`, a CPU keeps each kernel on the thread that calls it."""
    if platform != "cpu":
        return {}
    # JAX 0.10 drops optimisation barriers before it fuses, and then computes shared work once per consumer.
    skipped = "cse_barrier_expander" + ("" if split else ",cpu-parallel-task-assigner")
    options = {
        "xla_disable_hlo_passes": skipped,
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_parallel_codegen_split_count": min(2 * cores(), 32) if optimised else 1,  # a part has a fixed cost
        "xla_backend_optimization_level": 3 if optimised else 0,  # JAX's setting may change before a thread reads it
    }
    if jax.__version_info__ < (0, 11):  # the older kernel emitters compile in half the time and run as fast
        options["xla_cpu_use_fusion_emitters"] = False
    return options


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
        with fusion.target(self.device.platform):
            return jax.jit(flat, donate_argnums=donated, keep_unused=keep_unused).lower(*abstract), results[0]

    def compile(self, lowered: Any) -> Any:
        """The options only add speed, so an XLA that refuses them gets none."""
        try:
            return lowered.compile(options_for(self.device.platform, self.split, self.arguments.optimised))
        except jax.errors.JaxRuntimeError:
            return lowered.compile()


class Program:
    """A plan that is being compiled, or loaded from disk, on another thread. Its `results` are known at once."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self._folder = plan, cache.folder()
        self._setting = naming.surroundings(plan.device), options_for(plan.device.platform, plan.split), plan.donate
        self._executable: Future[Any] = Future()
        name = naming.name((plan.function, plan.arguments))
        stored = self._read(name)
        if stored is None:
            lowered, self.results = plan.lower(keep_unused=name is None)  # so that its text says all
            self.work = _threads().submit(self._compile, lowered, name, self._entry(lowered, name))
        else:
            self.results, binary = stored
            self.work = _threads().submit(lambda: self._executable.set_result(self._load(binary)))

    @functools.cached_property
    def flat(self) -> Any:
        """The executable, from the arguments' leaves to the results' leaves. The `work` may still be storing it."""
        with clock.stopped():
            wait([self._executable, self.work], return_when=FIRST_COMPLETED)
            first = self._executable if self._executable.done() else self.work  # which has failed
            return first.result() or self.plan.compile(self.plan.lower()[0])

    def __call__(self, *arguments: Any) -> Any:
        return self.results.structure.unflatten(self.flat(*jax.tree.leaves(arguments)))

    def _entry(self, lowered: Any, name: str | None) -> str | None:
        """The name to store it under, if it can be stored."""
        if self._folder is None or "callback" in (text := lowered.as_text()):  # which points into this process
            return None
        must_lower = name is None or "custom_call" in text  # lowering is also what loads a library such as LAPACK
        return naming.digest(name, text) if must_lower else name

    def _compile(self, lowered: Any, name: str | None, entry: str | None) -> None:
        if entry != name and (stored := self._read(entry)) and (loaded := self._load(stored[1])):
            return self._executable.set_result(loaded)
        _this_thread.second_hand = False
        self._executable.set_result(executable := self.plan.compile(lowered))
        if entry and not _this_thread.second_hand:
            with suppress(Exception):  # not every backend and program can be serialised
                binary = serialize_executable.serialize(executable)
                _store(self._folder, entry, self._setting, (self.results if name else None, binary))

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
@tracing()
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
@tracing()
def _shapes(function: Callable[..., Any], arguments: Signature) -> Any:
    device = local_devices()[0]
    entry = cache.folder(), naming.name((function, arguments)), ("shapes", naming.surroundings(device))
    results = _fetch(*entry)
    if results is None:
        with fusion.target(device.platform):
            results = signature(jax.eval_shape(function, *arguments.abstract()))
        _store(*entry, results)
    return results.abstract()
