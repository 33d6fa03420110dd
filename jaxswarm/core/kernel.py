"""Lets a CPU run a function of many operations as one kernel.

XLA runs each operation on a CPU as a kernel of its own, and starting one costs far more than the arithmetic on a small
array. It makes an exception for small loops, which it compiles whole. `one_kernel` names a function that would gain
from the same treatment, and `mark_kernels` gives its calls the attribute with which XLA marks those loops.

JAX 0.10 aborts if a kernel has an argument that it does not use. So no empty array is passed, since XLA replaces those
by constants; other constants are hidden before the call; and the kernel begins by using all its arguments.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.extend.mlir.dialects.func
import jax.numpy as jnp
from jax.extend.mlir import ir

T = TypeVar("T")

LARGEST = 4095
"""The most elements that a sum in one kernel may have. XLA hands larger ones to a library, which it cannot call."""

ONCE = "jaxswarm_once"
"""The name of `fusion.once` in a program. In a kernel it is a plain barrier, since work in place uses SIMD there."""

_NAME, _ATTRIBUTES = "jaxswarm_kernel", "mhlo.frontend_attributes"
# What XLA is known to compile inside a kernel. It cannot sort, scatter, multiply matrices or call back there.
_SUMS = {"reduce", "reduce_window"}
_KNOWN = _SUMS | {
    *("func", "call", "return", "while", "case", "constant", "iota", "optimization_barrier"),
    *("broadcast_in_dim", "reshape", "transpose", "reverse", "slice", "concatenate", "pad", "gather"),
    *("dynamic_slice", "dynamic_update_slice", "convert", "bitcast_convert", "select", "compare", "is_finite"),
    *("and", "or", "xor", "not", "shift_left", "shift_right_logical", "shift_right_arithmetic"),
    *("add", "subtract", "multiply", "divide", "remainder", "negate", "abs", "sign", "minimum", "maximum", "clamp"),
    *("floor", "ceil", "round_nearest_even", "square", "sqrt", "rsqrt", "cbrt", "power", "exponential", "log"),
    *("exponential_minus_one", "log_plus_one", "sine", "cosine", "tanh", "atan2"),
}


def one_kernel(function: Callable[..., T], *arguments: Any) -> T:
    """Return `function(*arguments)`. Inside a kernel, a barrier does not fix how products and sums round.

    What the function only passes on stays outside the kernel, where XLA can see that nothing reads it.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr = traced.jaxpr
    inputs = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), [*traced.consts, *jax.tree.leaves(arguments)]))

    def kernel() -> list[Any]:
        given = [each if jnp.size(each) else jnp.zeros_like(each) for each in inputs.values()]
        results = jax.core.eval_jaxpr(jaxpr, given[: len(traced.consts)], *given[len(traced.consts) :])
        return [None if id(variable) in inputs else result for variable, result in zip(jaxpr.outvars, results)]

    kernel.__name__ = _NAME
    results = [inputs.get(id(variable), result) for variable, result in zip(jaxpr.outvars, jax.jit(kernel)())]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


class _Contents(NamedTuple):
    """Of one function in a module."""

    known: bool  # whether all its own operations are
    calls: list[Any]
    barriers: list[Any]


def mark_kernels(module: Any) -> None:
    """Marks each outermost call of `one_kernel` that XLA can compile whole, in a program for a CPU."""
    functions = {each.name.value: each for each in module.body if each.operation.name == "func.func"}
    contents = functools.cache(lambda name: _contents(functions[name]))

    @functools.cache
    def fits(name: str) -> bool:
        return contents(name).known and all(fits(_callee(call)) for call in contents(name).calls)

    @functools.cache
    def mark_within(name: str) -> None:
        for call in contents(name).calls:
            if _callee(call).startswith(_NAME) and len(call.operands) and fits(_callee(call)):
                _set_attributes(call, xla_cpu_small_call="true", inlineable="false")
                _hide_operands(module, call)
                use_arguments(_callee(call))
                replace_barriers(_callee(call))
            else:
                mark_within(_callee(call))

    @functools.cache
    def use_arguments(name: str) -> None:
        block = functions[name].entry_block
        call = _identity_call(module, list(block.arguments), ir.InsertionPoint.at_block_begin(block))
        for old, new in zip(block.arguments, call.results):
            old.replace_all_uses_except(new, call)

    @functools.cache
    def replace_barriers(name: str) -> None:
        """A barrier is an error inside a kernel."""
        for barrier in contents(name).barriers:
            call = _identity_call(module, list(barrier.operands), ir.InsertionPoint(barrier))
            for old, new in zip(barrier.results, call.results):
                old.replace_all_uses_with(new)
            barrier.erase()
        for call in contents(name).calls:
            replace_barriers(_callee(call))

    with module.context, ir.Location.unknown():
        mark_within("main")


def unmark_kernels(module: Any) -> None:
    """Undoes the marks, for an XLA that has refused one of the kernels."""

    def unmark(operation: Any) -> Any:
        if operation.name == "func.call" and _ATTRIBUTES in operation.attributes:
            del operation.attributes[_ATTRIBUTES]
        return ir.WalkResult.ADVANCE

    module.operation.walk(unmark)


def _contents(function: Any) -> _Contents:
    unknown, calls, barriers = [], [], []

    def note(operation: Any) -> Any:
        name = operation.name.partition(".")[2]
        if name not in _KNOWN or (name in _SUMS and math.prod(operation.operands[0].type.shape) > LARGEST):
            unknown.append(operation)
        elif name == "optimization_barrier" or (name == "call" and _callee(operation).startswith(ONCE)):
            barriers.append(operation)
        elif name == "call":
            calls.append(operation)
        return ir.WalkResult.ADVANCE

    function.operation.walk(note)
    return _Contents(not unknown, calls, barriers)


def _callee(call: Any) -> str:
    return call.attributes["callee"].value


def _hide_operands(module: Any, call: Any) -> None:
    for place, hidden in enumerate(_identity_call(module, list(call.operands), ir.InsertionPoint(call)).results):
        call.operands[place] = hidden


def _identity_call(module: Any, values: list[Any], place: Any) -> Any:
    """A call that only returns its arguments. XLA neither fuses across it nor copies them."""
    func: Any = jax.extend.mlir.dialects.func  # whose type stubs lack its usual constructors
    types = [each.type for each in values]
    name, end = f"identity_{len(module.body.operations)}", ir.InsertionPoint(module.body)
    identity = func.FuncOp(name, (types, types), visibility="private", ip=end)
    with ir.InsertionPoint(identity.add_entry_block()):
        func.ReturnOp(identity.arguments)
    call = func.CallOp(identity, values, ip=place).operation
    _set_attributes(call, inlineable="false")
    return call


def _set_attributes(call: Any, **marks: str) -> None:
    call.attributes[_ATTRIBUTES] = ir.DictAttr.get({k: ir.StringAttr.get(v) for k, v in marks.items()})
