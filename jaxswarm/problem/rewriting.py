"""Rewrites a traced function so that it rounds the same way in a batch of any shape.

XLA goes by the shapes around an operation when it orders a sum, or fuses a multiplication with an addition. A run ends
within rounding of its active constraints, so another choice could make a result look infeasible when it is evaluated
again. Loops and matrix-matrix products are left as they are.
"""

from collections.abc import Sequence
from typing import Any

import jax.extend.core as core
import jax.numpy as jnp
from jax import Array, lax

from . import trigonometry
from .summation import REDUCTIONS, reduce_in_order

_LARGEST_PRODUCT = 4096  # elements of a matrix; beyond this, a library's product is much faster
# XLA may end each of these with a multiplication.
_PRODUCTS = ("mul", "square", "integer_pow", "pow", "div", "reduce_prod", "dot_general")
_SLOW = ("sin", "cos", "tan")  # XLA takes these for cheap, and would compute them again for each use


def evaluate(program: Any, *arguments: Any) -> list[Any]:
    """The values of a closed jaxpr, with its sums spelt out and each product rounded before it is added."""
    return _interpret(program, arguments, lax.optimization_barrier(jnp.array(-0.0, float)))


def _interpret(program: Any, arguments: Sequence[Any], zero: Array) -> list[Any]:
    """Adding `zero` changes no number. The compiler cannot see that, so it is what a product gets fused with."""
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments]))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(v) for v in equation.invars], zero)
        if equation.primitive.name in _PRODUCTS and _is_plain(equation.outvars[0].aval):
            results = [lax.add(results[0], zero)]
        values.update(zip(equation.outvars, results))
    return [read(v) for v in jaxpr.outvars]


def _apply(equation: Any, inputs: list[Any], zero: Array) -> Sequence[Any]:
    name, options = equation.primitive.name, equation.params
    if name == "jit":
        return _interpret(options["jaxpr"], inputs, zero)
    if name in trigonometry.NAMES and trigonometry.suits(equation.invars[0].aval):
        return [lax.optimization_barrier(trigonometry.wave(name, inputs[0]))]
    if (name in REDUCTIONS or name == "dot_general") and all(_is_plain(v.aval) for v in equation.invars):
        if name in REDUCTIONS:
            return [reduce_in_order(name, jnp.asarray(inputs[0]), options["axes"])]
        axes, batch = options["dimension_numbers"]
        pairs = sorted(zip(map(jnp.asarray, inputs), axes), key=lambda pair: pair[0].ndim)
        (vector, _), (other, contracted) = pairs
        if vector.ndim == len(contracted) == 1 and not batch[0] and other.size <= _LARGEST_PRODUCT:
            terms = other * lax.broadcast_in_dim(vector, other.shape, contracted)
            return [reduce_in_order("reduce_sum", terms, contracted)]
    bound = equation.primitive.get_bind_params(options)
    functions, options = bound if isinstance(bound, tuple) else ((), bound)  # JAX has had both forms
    result = equation.primitive.bind(*functions, *inputs, **options)
    if name in _SLOW:
        result = lax.optimization_barrier(result)
    return result if equation.primitive.multiple_results else [result]


def _is_plain(aval: Any) -> bool:
    return aval.dtype == jnp.result_type(float) and aval.size > 0
