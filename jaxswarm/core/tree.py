"""The base of every state and part: a frozen dataclass that is a pytree."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from .renamed import RECORDS

T = TypeVar("T")
Check = Callable[[str, Any], Any]


def field(
    *,
    default: Any = dataclasses.MISSING,
    static: bool = False,
    data: bool = False,
    check: Check | None = None,
    kw_only: bool = False,
    remake: Callable[[str, Any], Any] | None = None,
) -> Any:
    """A dataclass field. A `static` one is fixed at compilation, and a `data` one never is, even if it can be called.

    `check(name, value)` returns the value to keep. If it depends on the default, `remake(name, default)` gives the
    field for a subclass that sets another.
    """
    metadata = {"static": static, "data": data, "check": check, "remake": remake}
    return _with_default(default, kw_only=kw_only, metadata=metadata)


def static(default: Any = dataclasses.MISSING) -> Any:
    """Declares an option that Python itself may read: for a shape, a `range` or an `if`. A new value compiles anew.

    For example, `elites: int = static(5)`. Without this, a number is traced.
    """
    return field(default=default, static=True, check=_hashable)


def _hashable(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        return tuple(_hashable(name, each) for each in value)
    if type(value).__hash__ is None or isinstance(value, jax.Array):
        raise TypeError(f"{name} is static, so it must be a number, a word or a tuple, not {type(value).__name__}.")
    return value.item() if isinstance(value, np.generic) else value


def _with_default(default: Any, **options: Any) -> Any:
    """A dataclass refuses a list or an array as a default, although nothing changes a frozen one's."""
    if type(default).__hash__ is None:
        return dataclasses.field(default_factory=lambda: default, **options)
    return dataclasses.field(default=default, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(field, static))
class Tree:
    """Subclasses become frozen dataclasses and pytrees.

    Numbers and arrays are leaves, so they change without recompiling and `vmap` sweeps them. Strings, functions and
    fields marked static are structure. Checks run when a user builds one, not when JAX rebuilds it.
    A subclass changes an inherited field's default by assigning to its name, with or without an annotation.
    """

    def __init_subclass__(cls) -> None:
        _declare_fields(cls)
        dataclasses.dataclass(frozen=True)(cls)
        roles = [(each.name, each.metadata.get("static"), each.metadata.get("data")) for each in fields(cls)]
        flatten, unflatten = functools.partial(_flatten, roles), functools.partial(_unflatten, cls)
        jax.tree_util.register_pytree_with_keys(cls, functools.partial(_with_keys, flatten), unflatten, flatten)

    def __post_init__(self) -> None:
        for each in fields(self):
            check, value = each.metadata.get("check"), getattr(self, each.name)
            if check and not isinstance(value, jax.core.Tracer):
                object.__setattr__(self, each.name, check(each.name, value))

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def __setstate__(self, held: dict[str, Any]) -> None:
        """Unpickles. A record that an earlier release pickled takes today's form."""
        cls = type(self)
        former = [name for name, now in RECORDS.items() if now.name == cls.__name__ and _is_ours(cls)]
        if former or (cls is Outdated and set(held) != {"held"}):
            today = _renamed(former[0], held) if former else None
            cls, held = today or (Outdated, {"held": held})
            object.__setattr__(self, "__class__", cls)
        self.__dict__.update(held)


def fields(tree: Any) -> tuple[dataclasses.Field, ...]:
    return dataclasses.fields(tree)


def _declare_fields(cls: type) -> None:
    """A plain dataclass would ignore `size = 20` in a subclass, and take `size: int = 20` to be static no more."""
    annotations = inspect.get_annotations(cls)
    bases = [base for base in cls.__mro__[1:] if "__dataclass_fields__" in vars(base)]
    inherited = {each.name: each for base in reversed(bases) for each in fields(base)}
    for name, former in inherited.items():
        owner = next((each for each in cls.__mro__ if name in vars(each)), None)
        given = vars(owner)[name] if owner else dataclasses.MISSING
        if isinstance(given, dataclasses.Field) and not given.metadata:
            given = given.default
        if given is dataclasses.MISSING or isinstance(given, dataclasses.Field) or _is_method(given, name):
            continue
        remake = former.metadata.get("remake")
        # A number that is annotated again is the subclass's own, to which the inherited limits do not apply.
        if (remake or former.metadata.get("static")) if name in annotations else owner not in bases:
            annotations.setdefault(name, former.type)
            plain = _with_default(given, kw_only=former.kw_only, metadata=former.metadata)
            setattr(cls, name, remake(name, given) if remake else plain)
    for name, annotation in annotations.items():
        if name in vars(cls) and type(vars(cls)[name]).__hash__ is None and "ClassVar" not in str(annotation):
            setattr(cls, name, _with_default(vars(cls)[name]))
    cls.__annotations__ = annotations


def _is_method(member: Any, name: str) -> bool:
    return isinstance(member, property | functools.cached_property) or getattr(member, "__name__", None) == name


def _is_structure(value: Any) -> bool:
    """A word or a function, or a tuple that holds one, as an optax optimiser does."""
    if isinstance(value, tuple):
        return any(map(_is_structure, value))
    return isinstance(value, str) or (callable(value) and not isinstance(value, Tree))


def _flatten(roles: list[tuple[str, Any, Any]], tree: Tree) -> tuple[list[Any], Any]:
    names, children, structure = [], [], []
    for name, is_static, is_data in roles:
        value = getattr(tree, name)
        if is_static or (isinstance(value, str) if is_data else _is_structure(value)):
            structure.append((name, value))
        else:
            names.append(name)
            children.append(value)
    return children, (tuple(names), tuple(structure))


def _with_keys(flatten: Callable[[Tree], Any], tree: Tree) -> tuple[list[tuple[Any, Any]], Any]:
    children, structure = flatten(tree)
    return list(zip(map(jax.tree_util.GetAttrKey, structure[0]), children)), structure


def _unflatten(cls: type[Tree], structure: Any, children: Any) -> Tree:
    names, static = structure
    tree = object.__new__(cls)
    tree.__dict__.update(zip(names, children), **dict(static))
    return tree


def where(condition: jax.Array, new: T, old: T) -> T:
    """Choose between two pytrees. `condition` is a scalar, or runs along the last axis of every leaf."""

    def choose(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(jnp.broadcast_to(condition, jnp.broadcast_shapes(jnp.shape(a), jnp.shape(b))), a, b)

    return jax.tree.map(choose, new, old)


def resize(tree: T, width: int) -> T:
    """With the last axis of every leaf cut to this length, or padded to it with zeros."""

    def fit(leaf: jax.Array) -> jax.Array:
        return jnp.pad(leaf[..., :width], [(0, 0)] * (leaf.ndim - 1) + [(0, max(0, width - leaf.shape[-1]))])

    return jax.tree.map(fit, tree)


def fresh(tree: T) -> T:
    """With copies of its NumPy arrays. JAX remembers a closed-over one in the precision of its first trace."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def is_being_traced(tree: Any) -> bool:
    """Whether the caller is under a transformation. Under `jit`, even an operation on constants is traced."""
    return is_traced((tree, jax.device_put(np.int32(0))))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


# Records that were stored, perhaps by an earlier release. `renamed.py` has the rules.


class Outdated(Tree):
    """A stored record that fits no class any more. It holds the stored fields until `Algorithm.migrate` reads them."""

    held: dict[str, Any]


def restored(name: str, held: dict[str, Any]) -> Tree | None:
    """A stored record from its class's name and its fields, or None if no such class is known."""
    fitting = [cls for cls in _subclasses(Tree) if cls.__name__ == name and _fits(cls, held)]
    latest = max(reversed(fitting), key=_is_ours, default=None)  # if a user's class fits as well as ours, ours
    cls, held = _renamed(name, held) or (latest, held)
    if cls is None:
        return Outdated(held) if name in RECORDS else None
    return cls(**held)


def successor(name: str) -> type[Tree]:
    """Today's class for one of the `RECORDS`."""
    return next((c for c in _subclasses(Tree) if c.__name__ == RECORDS[name].name and _is_ours(c)), Outdated)


def is_outdated(tree: Any) -> bool:
    """Whether any part of a state is `Outdated`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Outdated))
    return any(isinstance(node, Outdated) for node in nodes)


def _renamed(name: str, held: dict[str, Any]) -> tuple[type[Tree], dict[str, Any]] | None:
    """Today's class and fields for one of the `RECORDS`, if they fit each other."""
    if name not in RECORDS:
        return None
    cls, held = successor(name), {RECORDS[name].fields.get(old, old): value for old, value in held.items()}
    return (cls, held) if _fits(cls, held) else None


def _fits(cls: type[Tree], held: dict[str, Any]) -> bool:
    required = {each.name for each in fields(cls) if each.default is each.default_factory is dataclasses.MISSING}
    return required <= set(held) <= {each.name for each in fields(cls)}


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("jaxswarm.")


def _subclasses(cls: Any) -> Iterator[type[Tree]]:
    for each in cls.__subclasses__():
        yield each
        yield from _subclasses(each)
