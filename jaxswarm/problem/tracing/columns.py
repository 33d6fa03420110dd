"""Runs the program of one point on many points, which lie along the last axis of every value that depends on them.

`jax.vmap` does the same, but moves the points to the first axis at a loop, a reshape or a stack. With the points last,
a CPU's innermost loop runs over them in SIMD lanes, however small the formula's own arrays are.

A value *varies* if it has one axis more than the program says. Other values are shared by all points.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.kernel import one_kernel
from . import jaxprs
from .jaxprs import Program

Rule = Callable[[Any, list[Any], bool], Sequence[Any]]
"""(equation, its inputs, whether it stands in a loop) -> its outputs."""

_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "rem", "neg", "abs", "sign", "min", "max", "clamp", "select_n", "round", "floor"),
    *("square", "sqrt", "pow", "integer_pow", "exp", "log", "sin", "cos", "tanh", "atan2", "convert_element_type"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not"),
}
# Operations for which one more axis is all that changes: (parameters, number of points) -> the parameters to replace.
_WITH_ONE_MORE_AXIS: dict[str, Callable[[dict[str, Any], int], dict[str, Any]]] = {
    "concatenate": lambda old, count: {},
    "stack": lambda old, count: {},
    "squeeze": lambda old, count: {},
    "reshape": lambda old, count: {
        "new_sizes": (*old["new_sizes"], count),
        "dimensions": old["dimensions"] and (*old["dimensions"], len(old["dimensions"])),
    },
    "broadcast_in_dim": lambda old, count: {
        "shape": (*old["shape"], count),
        "broadcast_dimensions": (*old["broadcast_dimensions"], len(old["shape"])),
    },
    "slice": lambda old, count: {
        "start_indices": (*old["start_indices"], 0),
        "limit_indices": (*old["limit_indices"], count),
        "strides": old["strides"] and (*old["strides"], 1),
    },
}
_VARIES = object()


def varying(values: Sequence[Any], variables: Sequence[Any]) -> list[bool]:
    return [jnp.ndim(value) > len(variable.aval.shape) for value, variable in zip(values, variables, strict=True)]


def widened(value: Any, aval: Any, count: int, shape: Sequence[int] | None = None) -> Array:
    """With an axis of points, and broadcast to `shape` before that axis if one is given."""
    full = (*(aval.shape if shape is None else shape), count)
    axes = (*range(aval.ndim), len(full) - 1)[: jnp.ndim(value)]
    return value if jnp.shape(value) == full else lax.broadcast_in_dim(value, full, axes)


def operands(equation: Any, inputs: Sequence[Any], count: int) -> list[Any]:
    """Those of an elementwise operation, in the shape of its result. A shared number may stay one."""
    shape, strict = equation.outvars[0].aval.shape, equation.primitive.name in ("select_n", "clamp")
    return [
        widened(value, variable.aval, count, shape) if strict or jnp.ndim(value) else value
        for value, variable in zip(inputs, equation.invars)
    ]


def bind(equation: Any, inputs: Sequence[Any], count: int) -> Sequence[Any]:
    """An equation that has a varying input."""
    name = equation.primitive.name
    if name in _ELEMENTWISE:
        return jaxprs.bind(equation, operands(equation, inputs, count))
    if name in _WITH_ONE_MORE_AXIS:
        changes = _WITH_ONE_MORE_AXIS[name](equation.params, count)
        return jaxprs.bind(equation, _all_widened(inputs, equation.invars, count), **changes)
    varies = varying(inputs, equation.invars)
    if name in ("scatter", "scatter-add") and not varies[1]:  # such as x.at[1:-1].add(y)
        target, indices, updates = _all_widened(inputs, equation.invars, count, [True, False, True])
        numbers = equation.params["dimension_numbers"]
        numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, updates.ndim - 1))
        return jaxprs.bind(equation, [target, indices, updates], dimension_numbers=numbers)
    if name == "bitcast_convert_type":  # which joins words along the last axis, even if `vmap` maps over that
        return [jnp.moveaxis(jaxprs.bind(equation, [jnp.moveaxis(inputs[0], -1, 0)])[0], 0, -1)]
    axes = [jnp.ndim(a) - 1 if own else None for a, own in zip(inputs, varies)]
    return jax.vmap(lambda *each: jaxprs.bind(equation, each), axes, out_axes=-1)(*inputs)


def run(program: Program, inputs: Sequence[Any], count: int, rule: Rule, in_loop: bool = False) -> list[Any]:
    """The program's values. `rule` gets each equation that has a varying input, also in calls, loops and branches."""

    def step(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        name = equation.primitive.name

        def inside(inner: Any, inputs: Sequence[Any]) -> list[Any]:
            return run(Program.of(inner).detached(), inputs, count, rule, in_loop or name in ("scan", "while"))

        if (inner := jaxprs.called(equation)) is not None:
            return inside(inner, inputs)
        if not any(varying(inputs, equation.invars)):
            return jaxprs.bind(equation, inputs)
        if name not in _CONTROL_FLOW or equation.effects or equation.params.get("branches_platforms"):
            return rule(equation, inputs, in_loop)
        rewritten = functools.partial(_CONTROL_FLOW[name], equation, inputs, count, inside)
        return rewritten() if name == "cond" else one_kernel(rewritten)

    return jaxprs.replay(program, inputs, step)


def largest_varying(program: Program, inputs: int) -> int:
    """The elements per point in the largest value that depends on the program's first `inputs`, outside its loops."""
    found: list[Any] = []
    _spread(program, [_VARIES if at < inputs else None for at in range(len(program.in_avals))], found)
    return max((getattr(each.aval, "size", 0) for each in found), default=0)


def _all_widened(values: Sequence[Any], variables: Sequence[Any], count: int, which: Any = None) -> list[Any]:
    wanted = itertools.repeat(True) if which is None else which
    return [widened(a, v.aval, count) if wide else a for a, v, wide in zip(values, variables, wanted)]


def _varying_results(traced: Any, inputs: Sequence[bool]) -> list[bool]:
    """Which results of a program may vary, given which inputs do."""
    marks = _spread(Program.of(traced), [_VARIES if varies else None for varies in inputs], [])
    return [mark is _VARIES for mark in marks]


def _spread(program: Program, marks: list[Any], found: list[Any]) -> list[Any]:
    """The marks of its results, given those of its inputs. Each variable that gets a mark is added to `found`."""

    def rule(equation: Any, marks: list[Any]) -> Sequence[Any]:
        if (inner := jaxprs.called(equation)) is not None:
            return _spread(Program.of(inner), marks, found)
        if not any(mark is _VARIES for mark in marks):
            return [None] * len(equation.outvars)
        found.extend(equation.outvars)
        return [_VARIES] * len(equation.outvars)

    return jaxprs.replay(program, marks, rule)


def _varying_carry(body: Any, inputs: list[bool], carry: slice) -> list[bool]:
    """Which parts of a loop's carry come to vary. A counter does not, so what it indexes stays shared."""
    while (found := [a or b for a, b in zip(inputs[carry], _varying_results(body, inputs))]) != inputs[carry]:
        inputs = [*inputs[: carry.start], *found, *inputs[carry.stop :]]
    return found


def _scan(equation: Any, inputs: list[Any], count: int, inside: Any) -> Sequence[Any]:
    options, carry = equation.params, jaxprs.carry_of(equation)
    wide = _varying_carry(options["jaxpr"], varying(inputs, equation.invars), carry)
    settled = functools.partial(_all_widened, variables=equation.invars[carry], count=count, which=wide)

    def body(carried: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = inside(options["jaxpr"], [*inputs[: carry.start], *carried, *row])
        return settled(results), results[len(wide) :]

    settings = {name: options[name] for name in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(body, settled(inputs[carry]), inputs[carry.stop :], **settings)
    return [*last, *stacked]


def _while(equation: Any, inputs: list[Any], count: int, inside: Any) -> Sequence[Any]:
    """If the points end at different times, the loop goes on for the slowest, and the others keep their values."""
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    split, start = equation.params["cond_nconsts"], equation.params["cond_nconsts"] + equation.params["body_nconsts"]
    varies = varying(inputs, equation.invars)
    wide = _varying_carry(body, varies[split:], slice(start - split, len(inputs) - split))
    [uneven] = _varying_results(test, varies[:split] + wide)
    settled = functools.partial(_all_widened, variables=equation.outvars, count=count, which=None if uneven else wide)

    def tested(carried: list[Any]) -> tuple[Array, list[Any]]:
        return widened(inside(test, inputs[:split] + carried)[0], test.out_avals[0], count if uneven else 1), carried

    def advance(state: tuple[Array, list[Any]]) -> tuple[Array, list[Any]]:
        going, old = state
        new = settled(inside(body, inputs[split:start] + old))
        return tested([_choose(going, pair) for pair in zip(old, new)] if uneven else new)

    return lax.while_loop(lambda state: state[0].any(), advance, tested(settled(inputs[start:])))[1]


def _cond(equation: Any, inputs: list[Any], count: int, inside: Any) -> Sequence[Any]:
    """If the points choose for themselves, all branches are computed."""

    def results(branch: Any) -> list[Any]:
        return _all_widened(inside(branch, inputs[1:]), equation.outvars, count)

    index, branches = inputs[0], equation.params["branches"]
    if not jnp.ndim(index):
        return lax.switch(index, [functools.partial(results, branch) for branch in branches])
    return [_choose(index, cases) for cases in zip(*map(results, branches))]


def _choose(index: Array, cases: Sequence[Array]) -> Array:
    return lax.select_n(jnp.broadcast_to(index, cases[0].shape), *cases)


_CONTROL_FLOW = {"scan": _scan, "while": _while, "cond": _cond}
