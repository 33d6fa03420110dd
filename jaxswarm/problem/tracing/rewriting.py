"""Evaluates a traced function at many points: quickly, and with the same rounding in a batch of any shape.

XLA goes by the shapes around an operation when it orders a sum, or fuses a multiplication with an addition. A run ends
within rounding of its active constraints, so another choice could make its result look infeasible when it is evaluated
again. So sums and small matrix products are spelt out, and each product is rounded before it is added. Large matrix
products go to XLA's matrix kernel, and whatever is not known here is left as it is.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import columns, elementary
from .jaxprs import Program, replay
from .summation import REDUCTIONS, TERMS, factors, reduce_in_order, running_totals, stored, sum_of_products
from .tiles import tiled

_SMALL_MATRIX = 256  # elements; beyond this, the matrix kernel repays the microsecond that it takes to call
_SMALL_SIDE = 16  # of two matrices that both depend on the point
# In a loop, the size of the whole batch decides, since no rounding is promised there.
_SPELT_OUT_IN_LOOP = 64  # elements of a sum or a matrix product
_POLYNOMIAL_IN_LOOP = 8  # elements
# XLA may end each of these with a multiplication.
_PRODUCTS = ("mul", "square", "integer_pow", "pow", "div", "reduce_prod")
_SLOW = ("sin", "cos", "tan")  # XLA takes these for cheap, and would compute them again for each use
_LONG = ("exp", "expm1", "log", "log1p", "tanh")  # a long sum would hold a copy of their code for each of its terms
_EASY_EXPONENTS = (-1, -0.5, 0, 0.5, 1, 2, 3)  # XLA has shorter forms for these
_KNOWN_OPTIONS = {"axes", "axis", "reverse", "y", "dimension_numbers", "precision", "preferred_element_type"}


def evaluate(program: Program, varying: Sequence[Array], shared: Sequence[Any], may_pad: bool = True) -> list[Array]:
    """The program's values at many points. These lie along the last axis of `varying` and of each result.

    With `may_pad`, it may also evaluate copies of a point.
    """

    def plain(consts: Any, varying: Any, shared: Any) -> list[Array]:
        def at(*point: Array) -> list[Array]:
            return [jnp.asarray(value) for value in replay(Program(program.jaxpr, consts), [*point, *shared])]

        return jax.vmap(at, in_axes=-1, out_axes=-1)(*varying)

    @jax.custom_jvp
    def rewritten(consts: Any, varying: Any, shared: Any) -> list[Array]:
        def batched(varying: Sequence[Array]) -> list[Array]:
            count = varying[0].shape[-1]
            rule = functools.partial(_rule, count, lax.optimization_barrier(jnp.array(-0.0, float)))
            values = columns.run(Program(program.jaxpr, consts), [*varying, *shared], count, rule)
            return [columns.widened(value, aval, count) for value, aval in zip(values, program.out_avals)]

        return tiled(batched, varying, columns.largest_varying(program, len(varying)), may_pad)

    rewritten.defjvp(functools.partial(jax.jvp, plain))  # which keeps the function's own rules for its derivatives
    try:
        return rewritten(program.consts, varying, shared)
    except (TypeError, ValueError, KeyError, AttributeError):  # it met something new; the function needs no rewriting
        return plain(program.consts, varying, shared)


def _rule(count: int, zero: Array, equation: Any, inputs: list[Any], in_loop: bool) -> Sequence[Any]:
    """Adding `zero` changes no number. The compiler cannot see that, so it is what a product gets fused with."""
    name = equation.primitive.name
    if not _is_known(equation):
        return columns.bind(equation, inputs, count)
    varies, size = columns.varying(inputs, equation.invars), equation.outvars[0].aval.size
    repays = size * count >= _POLYNOMIAL_IN_LOOP if in_loop else size >= elementary.FEWEST.get(name, 0)
    if (_has_polynomial(name, inputs) and repays) or (name in _LONG and size > TERMS and not in_loop):
        return [elementary.apply(name, *columns.operands(equation, inputs, count))]
    if name in ("add", "sub"):  # a shared term may be a product too
        inputs = [a if own or not isinstance(a, jax.core.Tracer) else a + zero for a, own in zip(inputs, varies)]
    slow = not in_loop and name in _SLOW
    spelt_out = not in_loop or max(map(jnp.size, inputs)) >= _SPELT_OUT_IN_LOOP
    if spelt_out and name in REDUCTIONS:
        result = reduce_in_order(name, inputs[0], equation.params["axes"])
    elif spelt_out and name == "cumsum" and not equation.params["reverse"]:
        axis = equation.params["axis"]
        result = jnp.moveaxis(running_totals(jnp.moveaxis(inputs[0], axis, 0)), 0, axis)
    elif spelt_out and name == "dot_general" and _is_small_product(equation, varies):
        left, right = factors([stored(each) for each in inputs], equation.params["dimension_numbers"], varies)
        result = stored(sum_of_products(left, right, zero))
    elif slow or name in _PRODUCTS:
        [result] = columns.bind(equation, inputs, count)
    else:
        return columns.bind(equation, inputs, count)
    if name in _PRODUCTS:
        return [lax.add(result, zero)]
    return [stored(result) if slow else result]


def _is_small_product(equation: Any, varies: list[bool]) -> bool:
    """Whether a `dot_general` is about as quick spelt out as in the matrix kernel."""
    (contracted, _), (batch, _) = equation.params["dimension_numbers"]
    avals = [variable.aval for variable in equation.invars]
    terms, copies = (math.prod(avals[0].shape[axis] for axis in axes) for axes in (contracted, batch))
    sides = [aval.size // terms // copies for aval in avals]
    if len(contracted) != 1:
        return False
    if all(varies):
        return min(sides) <= _SMALL_SIDE
    rows = sides[varies.index(False)]
    return rows == 1 or rows * terms <= _SMALL_MATRIX


def _has_polynomial(name: str, inputs: list[Any]) -> bool:
    if name not in elementary.FEWEST or jnp.result_type(float) != np.float64:
        return False
    return isinstance(last := inputs[-1], jax.core.Tracer) or np.ndim(last) > 0 or last not in _EASY_EXPONENTS


def _is_known(equation: Any) -> bool:
    """All its values have the working precision, and it sets no option that the rewriting would drop."""
    options = {name for name, value in equation.params.items() if value is not None}
    return options <= _KNOWN_OPTIONS and all(_is_plain(v.aval) for v in (*equation.invars, *equation.outvars))


def _is_plain(aval: Any) -> bool:
    return getattr(aval, "dtype", None) == jnp.result_type(float) and aval.size > 0
