"""Compiles a function for one device on a background thread, and reuses the program when that is sure to be right.

A program is known by a fingerprint. The package's own code is fingerprinted by its source, so it need not even be
traced again. Anyone else's code may read any global, so it is traced on every call and fingerprinted by that trace.
A trace that has no fingerprint, such as one with a callback, is compiled on every call.
"""

import functools
import gc
import itertools
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable

from . import cache, fingerprint, fusion, kernel
from .clock import clock
from .devices import cores, local_devices

# Under JAX 0.12 each kernel holds memory maps, of which Linux allows a process 65,530. So the programs in memory are
# limited by the total lines of their text. A line stands for 0.05 to 0.16 maps, so they hold at most 24,000.
LINES_IN_MEMORY = 150_000
_SPLITTING = "cpu-parallel-task-assigner"  # the pass that spreads an operation over the cores
_LEAST_LINES = 250  # what the smallest entry counts for


class Signature(NamedTuple):
    """The structure, shapes and types that a pytree has as an argument in the ambient precision."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]

    @classmethod
    def of(cls, tree: Any) -> "Signature":
        leaves, structure = jax.tree.flatten(tree)
        canonical = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
        described = [(getattr(leaf, "shape", ()), canonical(getattr(leaf, "dtype", type(leaf)))) for leaf in leaves]
        return cls(structure, tuple(described))

    def abstract(self, device: Any = None) -> Any:
        """The pytree with a shape and a type in place of each array."""
        sharding = None if device is None else _on_device(device)
        return self.structure.unflatten([jax.ShapeDtypeStruct(*leaf, sharding=sharding) for leaf in self.leaves])


class Program:
    """A compiled function. The signature of its `results` is known at once, while it may still be compiling."""

    def __init__(self, results: Signature, executable: Callable[[], Any], lines: int = 0) -> None:
        self.results, self.executable, self.lines = results, executable, max(lines, _LEAST_LINES)

    @functools.cached_property
    def flat(self) -> Any:
        """The executable, which takes the arguments' leaves and gives the results' leaves. This waits for it."""
        with clock.paused():
            return self.executable()

    def __call__(self, *arguments: Any) -> Any:
        return self.results.structure.unflatten(self.flat(*jax.tree.leaves(arguments)))


class Source(NamedTuple):
    """All that a program is made from."""

    function: Callable[..., Any]
    arguments: Signature
    device: Any
    options: dict[str, Any]
    donate: int | None = None

    def key(self, code: Any) -> str | None:
        """The name of its entry in the cache, given what stands for its code."""
        return fingerprint.exact((code, sorted(self.options.items()), self.donate, cache.surroundings(self.device)))

    def trace(self) -> tuple[Any, Signature]:
        """Traces it as a function of flat arrays, which are much quicker to pass. Also gives its results' signature."""
        structure, results = self.arguments.structure, []

        def flat(*leaves: Any) -> list[Any]:
            found = self.function(*structure.unflatten(leaves))
            results.append(Signature.of(found))
            return jax.tree.leaves(found)

        flat.__name__ = self.function.__name__
        owners = [number for number, each in enumerate(structure.children()) for _ in range(each.num_leaves)]
        donated = [place for place, owner in enumerate(owners) if owner == self.donate]
        abstract = jax.tree.leaves(self.arguments.abstract(self.device))
        with fusion.target(self.device.platform):
            return jax.jit(flat, donate_argnums=donated).trace(*abstract), results[0]

    def lower(self, traced: Any) -> Any:
        """A CPU gets whole kernels, unless it is to spread each operation over its cores."""
        with fusion.target(self.device.platform):
            lowered = traced.lower()
        if _SPLITTING in self.options.get("xla_disable_hlo_passes", ""):
            kernel.mark_kernels(lowered.compiler_ir())
        return lowered

    def compile(self, lowered: Any) -> Any:
        """The options and the whole kernels only add speed, so an XLA that refuses them gets neither."""
        try:
            return lowered.compile(self.options)
        except jax.errors.JaxRuntimeError:
            kernel.unmark_kernels(lowered.compiler_ir())
            return lowered.compile()


def program(
    function: Callable[..., Any], *arguments: Any, device: Any = None, split: bool = False, donate: int | None = None
) -> Program:
    """Starts to compile a function for arguments like these, which may be abstract.

    With `split`, a CPU spreads each kernel over its cores. The results may take the memory of argument number `donate`.
    """
    device = device or local_devices()[0]
    source = Source(function, Signature.of(arguments), device, options_for(device.platform, split), donate)
    with _tracing():
        if key := source.key((function, source.arguments)):
            return _find(key, source) or _compile(key, source, *source.trace())
        with fresh_traces():
            traced, results = source.trace()
            key = source.key(traced.jaxpr)
            # The entry holds no results: their structure has the user's classes, as they were at one time.
            found = (key and _find(key, source)) or _compile(key, source, traced, Signature.of(()))
        return Program(results, found.executable)


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Like `jax.jit(function)(*arguments)`, but with this module's options and its cache."""
    return program(function, *arguments)(*arguments)


def shapes(function: Callable[..., Any], *arguments: Any) -> Any:
    """Like `jax.eval_shape`, but cached as programs are."""
    source = Source(function, Signature.of(arguments), local_devices()[0], {})
    with _tracing():
        if (key := source.key(("shapes", function, source.arguments))) is None:
            with fresh_traces():
                return source.trace()[1].abstract()
        if (found := _find(key, source)) is None:
            found = _remember(key, source.device, Program(source.trace()[1], lambda: None))
            cache.write(cache.folder(), key, pickle.dumps((found.results, None, 0)))
        return found.results.abstract()


def options_for(platform: str, split: bool = False) -> dict[str, Any]:
    """XLA's options. Without `split`, a CPU keeps each kernel on the thread that calls it."""
    if platform != "cpu":
        return {}
    optimised = not jax.config.read("jax_disable_most_optimizations")
    # JAX 0.10 drops optimisation barriers before it fuses, and then computes shared work once per consumer.
    skipped = "cse_barrier_expander" + ("" if split else f",{_SPLITTING}")
    options = {
        "xla_disable_hlo_passes": skipped,
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_parallel_codegen_split_count": min(2 * cores(), 32) if optimised else 1,  # a part has a fixed cost
        "xla_backend_optimization_level": 3 if optimised else 0,  # JAX's setting may change before a thread reads it
    }
    if jax.__version_info__ < (0, 11):  # the older kernel emitters compile in half the time and run as fast
        options["xla_cpu_use_fusion_emitters"] = False
    return options


_occasion, _occasions = jax.make_user_context(None), itertools.count()


def fresh_traces() -> AbstractContextManager[Any]:
    """Inside this, JAX reuses no earlier trace of a jitted function or a loop's body, whose globals may differ now."""
    return _occasion(next(_occasions))


@contextmanager
def _tracing() -> Iterator[None]:
    """Tracing makes many objects and few cycles, and looking for cycles would take a fifth of its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        with clock.paused():
            yield
    finally:
        if collecting:
            gc.enable()


_programs: OrderedDict[tuple[str, Any], Program] = OrderedDict()
_lock, _this_thread = threading.Lock(), threading.local()


def _remember(key: str, device: Any, found: Program) -> Program:
    with _lock:
        _programs[key, device] = found
        _programs.move_to_end((key, device))
        while len(_programs) > 1 and sum(each.lines for each in _programs.values()) > LINES_IN_MEMORY:
            _programs.popitem(last=False)
    return found


def _find(key: str, source: Source) -> Program | None:
    """The program from memory, or else from the disk."""
    if found := _programs.get((key, source.device)):
        return _remember(key, source.device, found)
    try:
        results, binary, lines = pickle.loads(cache.read(cache.folder(), key))
    except Exception:  # there is no such entry, or it is damaged
        return None
    loading = _threads().submit(_load, binary, source.device)

    def executable() -> Any:
        if loading.result() is not None:
            return loading.result()
        with fresh_traces():
            return source.compile(source.lower(source.trace()[0]))

    return _remember(key, source.device, Program(results, executable, lines))


def _load(binary: tuple[bytes, Any, Any], device: Any) -> Any:
    with suppress(Exception):
        return serialize_executable.deserialize_and_load(*binary, backend=device.client, execution_devices=[device])
    return None


def _compile(key: str | None, source: Source, traced: Any, results: Signature) -> Program:
    lowered = source.lower(traced)
    text = lowered.as_text()
    lines = text.count("\n")
    # A custom call, such as LAPACK's, works only in a process where lowering has loaded its library.
    folder = cache.folder() if key and "custom_call" not in text else None

    def compile_and_store() -> Any:
        _this_thread.from_jax_cache = False
        executable = source.compile(lowered)
        if folder and key and not _this_thread.from_jax_cache:
            with suppress(Exception):  # not every backend and program can be serialised
                cache.write(folder, key, pickle.dumps((results, serialize_executable.serialize(executable), lines)))
        return executable

    made = Program(results, _threads().submit(compile_and_store).result, lines)
    return _remember(key, source.device, made) if key else made


@functools.cache
def _threads() -> ThreadPoolExecutor:
    def notice(event: str, **details: Any) -> None:
        """An executable that came from JAX's own cache serialises without its kernels, and would fail when run."""
        if event == "/jax/compilation_cache/cache_hits":
            _this_thread.from_jax_cache = True

    jax.monitoring.register_event_listener(notice)
    return ThreadPoolExecutor(cores(), "jaxswarm-compiler")


def _on_device(device: Any) -> Any:
    sharding: Any = jax.sharding  # the name differs between the supported JAX versions
    return (getattr(sharding, "make_single_device_sharding", None) or sharding.SingleDeviceSharding)(device)
