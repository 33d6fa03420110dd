"""A problem's variables: their bounds, their shape for the user, and which are discrete.

Algorithms search a flat, continuous box. An integer variable spans [lower - 0.5, upper + 0.5] there and a listed one
spans its indices likewise, so each legal value owns an equal share. `decode` turns a search point into legal values.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import checks
from ..core.tree import Tree, field

Path = tuple[Any, ...]


class Layout(NamedTuple):
    """How a flat vector unfolds into the array or pytree that the user's function takes."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    paths: tuple[Path, ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_flat(self) -> bool:
        return self.paths == ((),)

    def unfold(self, flat: Any) -> Any:
        """(..., size) -> the user's form, keeping the leading axes."""
        if self.is_flat:
            return flat
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pieces = [flat[..., end - math.prod(s) : end].reshape(flat.shape[:-1] + s) for end, s in zip(ends, self.shapes)]
        return self.structure.unflatten([piece[()] for piece in pieces])

    def fold(self, name: str, value: Any, xp: Any = np) -> Any:
        """One point or a stack of them in the user's form -> (size,) or (points, size)."""
        try:
            leaves = [xp.asarray(leaf, dtype=float) for leaf in self.structure.flatten_up_to(value)]
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold numbers in the same form as the bounds: {error}") from None
        stack = leaves[0].shape[: max(0, leaves[0].ndim - len(self.shapes[0]))][:1]
        for leaf, shape, path in zip(leaves, self.shapes, self.paths):
            if leaf.shape != stack + shape:
                raise ValueError(
                    f"{_label(name, path)} has shape {leaf.shape}, but the bounds call for {shape}, "
                    "with one more axis in front for several points."
                )
        return xp.concatenate([leaf.reshape(*stack, math.prod(s)) for leaf, s in zip(leaves, self.shapes)], axis=-1)

    def addresses(self) -> list[Path]:
        """Each flat variable's keys and indices, such as (3,) or ("gains", 0)."""
        return [path + index for path, shape in zip(self.paths, self.shapes) for index in np.ndindex(shape)]

    def names(self) -> list[str]:
        return [_label("x", address) for address in self.addresses()]


class Variables(Tree):
    lower: Any  # the bounds as given, flat
    upper: Any
    low: Any  # the search box
    high: Any
    discrete: Any  # a mask of integer and listed variables, or None
    listed: Any  # a mask, or None
    table: Any  # (variables, most values): the listed values, sorted
    layout: Layout = field(static=True)

    def decode(self, z: Any, xp: Any = jnp) -> Any:
        """Search points (variables, points) -> legal values."""
        if self.discrete is None:
            return z
        nearest = xp.clip(xp.floor(z + 0.5), self.low[:, None] + 0.5, self.high[:, None] - 0.5)
        x = xp.where(self.discrete[:, None], nearest, z)
        if self.listed is None:
            return x
        index = xp.where(self.listed[:, None], nearest, 0).astype(np.int32)
        return xp.where(self.listed[:, None], xp.take_along_axis(self.table, index, axis=1), x)

    def encode(self, name: str, value: Any) -> np.ndarray:
        """Legal points in the user's form -> search points (variables, points)."""
        x = np.atleast_2d(self.layout.fold(name, value)).T
        z = x
        if self.listed is not None:
            z = np.where(self.listed[:, None], np.abs(x[:, :, None] - self.table[:, None, :]).argmin(axis=2), x)
        outside = ~((self.lower[:, None] <= x) & (x <= self.upper[:, None]))
        illegal = outside | ~np.isclose(self.decode(z, np), x, rtol=1e-12, atol=0)
        for i, k in np.argwhere(illegal)[:1]:
            why = f"outside [{self.lower[i]}, {self.upper[i]}]" if outside[i, k] else "not one of its discrete values"
            raise ValueError(f"{name} sets {self.layout.names()[i]} to {x[i, k]}, which is {why}.")
        return z

    def astype(self, dtype: np.dtype) -> "Variables":
        """The box in another precision, rounded inward so that no point leaves the one given."""
        with np.errstate(over="ignore", invalid="ignore"):
            low, high = self.low.astype(dtype), self.high.astype(dtype)
            unfit = ~np.isfinite(high - low)
        if self.discrete is not None:
            unfit |= self.discrete & (np.maximum(np.abs(low), np.abs(high)) > 2.0 ** (np.finfo(dtype).nmant - 1))
        for i in np.flatnonzero(unfit)[:1]:
            raise ValueError(f"The bounds of {self.layout.names()[i]} are too large for {dtype}.")
        inner_low = np.where(low < self.low, np.nextafter(low, dtype.type(np.inf)), low)
        inner_high = np.where(high > self.high, np.nextafter(high, dtype.type(-np.inf)), high)
        room = inner_low <= inner_high
        return self.replace(low=np.where(room, inner_low, low), high=np.where(room, inner_high, low))


def _label(name: str, path: Path) -> str:
    return name + "".join(f"[{step!r}]" for step in path)


def _is_array(node: Any) -> bool:
    """Plain lists and tuples of numbers count as arrays, not as pytrees of scalars."""
    if type(node) in (list, tuple):
        return all(
            np.isscalar(item) or item is None or getattr(item, "ndim", 1) == 0 or _is_array(item) for item in node
        )
    return node is None


def _leaves(tree: Any) -> list[tuple[Path, Any]]:
    """A pytree's arrays, each under its plain keys and indices."""
    found = jax.tree.flatten_with_path(tree, is_leaf=_is_array)[0]
    return [(tuple(getattr(k, "key", getattr(k, "name", getattr(k, "idx", 0))) for k in keys), a) for keys, a in found]


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        if np.asarray(value).dtype.kind in "iuf":
            return np.array(value, dtype=float)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be a real number or a rectangular array of them, not {value!r}.")


def _bounds(lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray, Layout]:
    structure: Any = jax.tree.structure(lower, is_leaf=_is_array)
    try:
        highs = structure.flatten_up_to(upper)
    except ValueError as error:
        raise ValueError(f"lower and upper must have the same structure: {error}") from None
    pairs, paths = [], []
    for (path, low), high in zip(_leaves(lower), highs):
        low, high = _numbers(_label("lower", path), low), _numbers(_label("upper", path), high)
        if low.ndim and high.ndim and low.shape != high.shape:
            raise ValueError(
                f"The bounds differ in length: {_label('lower', path)} has shape {low.shape} "
                f"and {_label('upper', path)} has shape {high.shape}."
            )
        if not path and max(low.ndim, high.ndim) > 1:
            raise ValueError(
                f"lower and upper must be 1-D, one number per variable, not of shape {max(low.shape, high.shape)}. "
                "For a matrix of variables, put its bounds in a dict."
            )
        pairs.append(np.broadcast_arrays(low if path else np.atleast_1d(low), high))
        paths.append(path)
    layout = Layout(structure, tuple(low.shape for low, _ in pairs), tuple(paths))
    if not layout.size:
        raise ValueError("The bounds are empty: a problem needs at least one variable.")
    low, high = (np.concatenate([pair[side].ravel() for pair in pairs]) for side in (0, 1))
    for side, values in (("lower", low), ("upper", high)):
        for i in np.flatnonzero(~np.isfinite(values))[:1]:
            raise ValueError(f"The {side} bound of {layout.names()[i]} is {values[i]}; bounds must be finite.")
    for i in np.flatnonzero(low > high)[:1]:
        raise ValueError(f"The lower bound of {layout.names()[i]}, {low[i]}, is above its upper bound, {high[i]}.")
    return low, high, layout


def _covered(name: str, address: Any, layout: Layout) -> np.ndarray:
    """The mask of the variables at or under an index, a key or a tuple of them."""
    prefix = address if isinstance(address, tuple) else (address,)
    mask = np.array([each[: len(prefix)] == prefix for each in layout.addresses()])
    if not mask.any():
        raise ValueError(f"{name} names {_label('x', prefix)}, which is not a variable of this problem.")
    return mask


def _integer_mask(integer: Any, layout: Layout) -> np.ndarray:
    mask = np.zeros(layout.size, bool)
    if integer is None:
        return mask
    if isinstance(integer, bool | np.bool_):
        return mask | integer
    for path, entry in [((), integer)] if layout.is_flat else _leaves(integer):
        covered, flags = _covered("integer", path, layout), np.asarray(entry)
        if not np.isin(flags, (0, 1)).all() or (flags.ndim and flags.size != covered.sum()):
            raise ValueError(
                f"{_label('integer', path)} must be a mask, one True or False for each of "
                f"{covered.sum()} variables, not {entry!r}."
            )
        mask[covered] = flags.ravel()
    return mask


def _choices(choices: Any, lower: np.ndarray, upper: np.ndarray, layout: Layout) -> dict[int, np.ndarray]:
    if not isinstance(choices, Mapping):
        raise TypeError(f"choices must be a dict from a variable's index or key to its values, not {choices!r}.")
    lists = {}
    for address, given in choices.items():
        values = np.unique(_numbers(f"choices[{address!r}]", given))
        for value in values:
            checks.real(f"Each of choices[{address!r}]", value)
        for i in np.flatnonzero(_covered("choices", address, layout)):
            lists[int(i)] = values[(lower[i] <= values) & (values <= upper[i])]
    return lists


def describe(lower: Any, upper: Any, integer: Any, choices: Any) -> Variables:
    """Check what the user gave, and work out the search box."""
    lower, upper, layout = _bounds(lower, upper)
    discrete = _integer_mask(integer, layout)
    lists = _choices({} if choices is None else choices, lower, upper, layout)
    low, high = np.where(discrete, np.ceil(lower) - 0.5, lower), np.where(discrete, np.floor(upper) + 0.5, upper)
    listed, table = np.zeros_like(discrete), np.zeros((layout.size, max(map(len, lists.values()), default=0)))
    for i, values in lists.items():
        values = values[values == np.round(values)] if discrete[i] else values
        low[i], high[i], listed[i] = -0.5, len(values) - 0.5, True
        table[i] = np.pad(values, (0, table.shape[1] - len(values)), mode="edge") if len(values) else 0
    discrete |= listed
    for i in np.flatnonzero(discrete & (low >= high))[:1]:
        kind = "listed value" if listed[i] else "integer"
        raise ValueError(f"No {kind} lies within the bounds of {layout.names()[i]}, [{lower[i]}, {upper[i]}].")
    lower.flags.writeable = upper.flags.writeable = False
    optional = (discrete if discrete.any() else None, listed if lists else None, table if lists else None)
    return Variables(lower, upper, low, high, *optional, layout).astype(np.dtype(float))
