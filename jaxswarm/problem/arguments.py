"""The data that traced functions are given after x."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ..core import generator
from ..core.tree import Tree, field


class Frame(Tree):
    """A DataFrame's numeric columns. A function gets them as a 2-D array, or as `Columns` if it fails on that."""

    values: Any
    columns: tuple[tuple[Hashable, np.dtype], ...] = field(static=True)


class Columns(Mapping):
    """A traced frame, whose columns are found by name."""

    def __init__(self, frame: Frame) -> None:
        self._values, self._types = frame.values, dict(frame.columns)
        self.columns, self.shape = list(self._types), frame.values.shape

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list):
            return jax.numpy.stack([self[each] for each in name], axis=1)
        if name not in self.columns:
            raise KeyError(f"{name!r} is not among the DataFrame's numeric columns, {self.columns}")
        column, dtype = self._values[:, self.columns.index(name)], self._types[name]
        return column if dtype.kind == "f" else column.astype(jax.dtypes.canonicalize_dtype(dtype))

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("columns", ()):
            raise AttributeError(f"{name!r} is not a numeric column of the DataFrame")
        return self[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.columns)

    def __len__(self) -> int:
        return self.shape[0]  # as a DataFrame's is


class Keys(Tree):
    """Random keys as plain words, which NumPy can hold and index."""

    words: Any
    kind: str = field(static=True)


FRAME_NOTE = (
    "A DataFrame in args reaches a traced function as JAX arrays: its numeric columns by name, as in data['t'], or "
    "all of them as one 2-D array. For the DataFrame itself and its methods, pass host=True."
)


def _is_wrapped(node: Any) -> bool:
    return isinstance(node, Frame | Keys)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def off_device(value: Any) -> Any:
    """A concrete array as a copy that is bound to no device and no precision; anything else as it is."""
    if isinstance(value, jax.core.Tracer) or not isinstance(value, np.ndarray | jax.Array):
        return value
    if not _is_key(value):
        return np.array(value)
    with jax.ensure_compile_time_eval():
        words, kind = generator.unwrap(jax.numpy.asarray(value))
        return generator.wrap(np.array(words), kind)


def stored(leaf: Any) -> Any:
    """One leaf of `args` or `instances`, in the form that is kept."""
    if isinstance(leaf, jax.core.Tracer):
        return leaf
    if _is_key(leaf):
        with jax.ensure_compile_time_eval():
            words, kind = generator.unwrap(leaf)
        return Keys(np.array(words), kind)
    return np.array(leaf)


def numeric(leaf: Any) -> Any:
    """The same for a traced function, which can take only numbers."""
    if hasattr(leaf, "select_dtypes"):
        frame = leaf.select_dtypes(["number", "bool"])
        arrays = [np.asarray(column) for _, column in frame.items()]
        if arrays:
            return Frame(np.stack(arrays, axis=1), tuple(zip(frame.columns, (array.dtype for array in arrays))))
    if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind not in "biufc":
        raise TypeError(f"args may hold only numbers and arrays, not {leaf!r}. Bind the rest with functools.partial.")
    return stored(leaf)


def has_frames(args: Any) -> bool:
    return any(isinstance(node, Frame) for node in jax.tree.leaves(args, is_leaf=_is_wrapped))


def given(args: Any, by_name: bool = False) -> Any:
    """Stored arguments as the functions get them."""

    def unwrap(node: Any) -> Any:
        if isinstance(node, Keys):
            return generator.wrap(node.words, node.kind)
        if isinstance(node, Frame):
            return Columns(node) if by_name else node.values
        return node

    return jax.tree.map(unwrap, args, is_leaf=_is_wrapped)
