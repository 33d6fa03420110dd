"""Knows a traced function by its operations, so that equal formulas share compiled code whatever object holds them."""

import enum
import functools
import hashlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import jax
import jax.extend.core as core
import numpy as np

from ..core import naming
from ..core.tree import field
from .functions import Functions
from .model import Model
from .programs import Program
from .tracing import Trace

_PLAIN = (type(None), bool, int, float, complex, str, np.dtype, enum.Enum)
# Nothing differentiates a trace, so its rules for that decide nothing. Nor do names.
_IGNORED = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "name")
_SHOWN_IN_FULL = ("UnspecifiedValue", "Mesh", "AbstractMesh", "NamedSharding", "PRNGImpl")


class Formula:
    """A trace, equal to any other with the same operations and constants.

    One that holds something opaque, such as a callback or another library's primitive, is equal only to itself.
    """

    def __init__(self, trace: Trace) -> None:
        self.trace, self.lasting_name = trace, None
        with suppress(naming.Unnamed):
            self.lasting_name = naming.digest(trace.inequality_pieces, *_words(trace.program))

    def __hash__(self) -> int:
        return hash(self.lasting_name or id(self.trace))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Formula):
            return False
        return self.trace is other.trace or (self.lasting_name is not None and self.lasting_name == other.lasting_name)


class TracedModel(Model):
    """A model that holds its functions' trace in place of the functions."""

    formula: Formula = field(static=True, kw_only=True)

    def trace(self) -> Trace:
        return self.formula.trace

    def without_functions(self) -> Model:
        return Model(**{name: value for name, value in vars(self).items() if name != "formula"}).without_functions()


def traced(model: Model, trace: Trace) -> TracedModel:
    functions = Functions(None, noisy=model.functions.noisy)
    return TracedModel(**vars(model) | {"functions": functions, "formula": _formula(_Same(trace))})


def counts(trace: Trace) -> tuple[int, int]:
    """The numbers of inequalities and equalities."""
    sizes = [variable.aval.size for variable in trace.program.jaxpr.outvars[1:]]
    return sum(sizes[: trace.inequality_pieces]), sum(sizes[trace.inequality_pieces :])


class _Same:
    def __init__(self, trace: Trace) -> None:
        self.trace = trace

    def __hash__(self) -> int:
        return id(self.trace)

    def __eq__(self, other: Any) -> bool:
        return self.trace is other.trace


@functools.lru_cache(maxsize=256)
def _formula(key: _Same) -> Formula:
    return Formula(key.trace)


def _words(thing: Any) -> Iterator[Any]:
    if isinstance(thing, _PLAIN):
        yield thing
    elif isinstance(thing, jax.core.Tracer):
        raise naming.Unnamed
    elif hasattr(thing, "eqns") or isinstance(thing, Program):
        yield from _words(tuple(getattr(thing, "consts", ())))
        yield from _program_words(thing if hasattr(thing, "constvars") else thing.jaxpr)
    elif hasattr(thing, "dtype") and hasattr(thing, "shape") and not isinstance(thing, type):
        is_key = jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(thing) if is_key else thing)
        yield str(thing.dtype), array.shape, hashlib.sha256(array.tobytes()).digest()
    elif type(thing).__name__ in _SHOWN_IN_FULL:
        yield getattr(thing, "name", None) or repr(thing)
    elif isinstance(thing, tuple | list):
        yield len(thing)
        for each in thing:
            yield from _words(each)
    else:
        raise naming.Unnamed


def _program_words(jaxpr: Any) -> Iterator[Any]:
    numbers: dict[Any, int] = {}

    def variables(several: Any) -> Iterator[Any]:
        yield len(several)
        for each in several:
            yield str(each.aval)
            yield from (
                _words(each.val) if isinstance(each, core.Literal) else [("v", numbers.setdefault(each, len(numbers)))]
            )

    yield from variables([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        if equation.primitive not in _jax_primitives():
            raise naming.Unnamed
        yield equation.primitive.name
        yield from _words([item for item in sorted(equation.params.items()) if item[0] not in _IGNORED])
        yield from variables(equation.invars)
        yield from variables(equation.outvars)
    yield from variables(jaxpr.outvars)


@functools.cache
def _jax_primitives() -> frozenset[Any]:
    modules = core.primitives, jax.lax, jax.lax.linalg
    return frozenset(each for module in modules for each in vars(module).values() if isinstance(each, core.Primitive))
