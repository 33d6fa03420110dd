"""Sines, cosines, logarithms and powers of float64 arrays, as polynomials that a CPU computes in SIMD lanes.

XLA calls the C library for each element of these, or has a slower form. Its own `exp` and `tanh` already use the lanes.
Each function reduces its argument to a small range, keeps the rounding error of that in a second double (a *tail*), and
sums a Taylor series. The error is below one unit in the last place, whether or not multiplications are fused with
additions. No addition here has two products as its terms, so the compiler has no choice of which one to fuse.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import batching, mlir

from .summation import stored

_LARGEST_ANGLE = 2.0**20  # so that the number of quarter turns times 33 bits of pi / 2 is exact
_WHOLE = 1.5 * 2**52  # added to a whole number, it leaves that number in the last bits
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)


def _pieces(number: Fraction, *places: int) -> list[float]:
    """Doubles that add up to the number. All but the last end at these binary places."""
    heads = [Fraction(math.floor(number * 2**place), 2**place) for place in places]
    return [float(b - a) for a, b in zip([Fraction(0), *heads], [*heads, number])]


_QUARTER_TURN = _pieces(Fraction("3.14159265358979323846264338327950288419716939937510") / 2, 32, 65)
_LOG_TWO = _pieces(Fraction("0.69314718055994530941723212145817656807550013436026"), 40)


def _series(x: Array, coefficients: Sequence[float]) -> Array:
    return functools.reduce(lambda total, each: total * x + each, coefficients[::-1])  # type: ignore[arg-type,return-value]


def _two_sum(larger: Array, smaller: Array) -> tuple[Array, Array]:
    """The rounded sum, and its tail."""
    total = larger + smaller
    return total, (larger - total) + smaller


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int64)


def _double(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float64)


def _head(x: Array) -> Array:
    """The first 26 bits, so that the product of two heads is exact."""
    return _double(_bits(x) & -(2**27))


def _nearest(x: Array) -> Array:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def _wave(x: Array, quarters: int) -> Array:
    """sin(x + quarters * pi / 2), up to the largest angle."""
    turns = _nearest(x * (2 / math.pi))
    exact, middle = x - turns * _QUARTER_TURN[0], turns * _QUARTER_TURN[1]
    rough = exact - middle
    angle, tail = _two_sum(rough, ((exact - rough) - middle) - turns * _QUARTER_TURN[2])
    square = angle * angle
    odd, even = ([(-1) ** (n // 2) / math.factorial(n) for n in range(first, 18, 2)] for first in (3, 4))
    head = 1 - 0.5 * square
    sine = angle + (angle * square * _series(square, odd) + tail)
    cosine = head + (square * square * _series(square, even) + (((1 - head) - 0.5 * square) - angle * tail))
    quadrant = _bits(turns + (_WHOLE + quarters))
    value = jnp.where(quadrant << 63 >= 0, sine, cosine)
    value = _double(_bits(value) ^ ((quadrant & 2) << 62))
    return value if quarters else jnp.where(x == 0, x, value)


def _any_wave(x: Array, quarters: int) -> Array:
    """Larger angles are rare, so XLA's own function is called only for a batch that holds one."""
    counts = (abs(x) > _LARGEST_ANGLE).astype(np.int32)
    if len(x) > 512:  # a sum of rows runs in SIMD lanes
        rows = max(n for n in range(1, 31) if len(x) % n == 0)
        counts = lax.optimization_barrier(counts.reshape(rows, -1).sum(0, np.int32))

    def mend(carry: tuple[Array, Array]) -> tuple[Any, Array]:
        return False, jnp.where(abs(x) > _LARGEST_ANGLE, lax.cos(x) if quarters else lax.sin(x), carry[1])

    return lax.while_loop(lambda carry: carry[0], mend, (counts.sum(dtype=np.int32) > 0, _wave(x, quarters)))[1]


def _log_with_tail(x: Array) -> tuple[Array, Array]:
    """For a positive, finite x = 2^k (1 + f). With s = f / (2 + f), log(1 + f) = 2 (s + s^3 / 3 + s^5 / 5 + ...)."""
    exponent = (_bits(x) - _ROOT_HALF) & -(2**52)
    k = (lax.shift_right_logical(exponent, np.int64(32)).astype(np.int32) >> 20).astype(np.float64)
    f = _double(_bits(x) - exponent) - 1
    s = f / (2 + f)
    head, divisor = _head(s), _head(2 + f)
    remainder = (f - head * divisor) - head * (f - (divisor - 2))
    total, tail = _two_sum(k * _LOG_TWO[0], head + head)
    tail = (tail + k * _LOG_TWO[1]) + remainder * (1 - s)
    return total, tail + s * s * s * _series(s * s, [2 / n for n in range(3, 25, 2)])


def _special_log(x: Array, usual: Array) -> Array:
    return jnp.where(x > 0, jnp.where(x < np.inf, usual, x), jnp.where(x == 0, -np.inf, np.nan))


def _log(x: Array) -> Array:
    return _special_log(x, lax.add(*_log_with_tail(x)))


def _power(x: Array, y: Array) -> Array:
    """exp(y log |x|), with C's rules for signs and special values. Each 50 of |y| can add one unit to the error."""
    total, tail = _log_with_tail(abs(x))
    log = _head(total + tail)
    exponent = _head(y) * _special_log(abs(x), log)
    twos = _nearest(exponent * (1 / math.log(2)))
    rest, small = _two_sum(exponent - twos * _LOG_TWO[0], (y - _head(y)) * log)
    rest, small = _two_sum(rest, (small + y * ((total - log) + tail)) - twos * _LOG_TWO[1])
    head = _head(1 + rest)  # which also keeps XLA from simplifying (1 + rest) - 1
    series = _series(rest, [1 / math.factorial(n) for n in range(2, 15)])
    value = head + ((((1 - head) + rest) + small * head) + rest * rest * series)
    for part in (half := _nearest(0.5 * twos), twos - half):  # 2^twos itself may be out of range
        value *= _double(_bits(part + (_WHOLE + 1023)) << 52)
    value = jnp.where(exponent > 710, np.inf, jnp.where(exponent < -746, 0, value))
    value = jnp.where((y == 0) | (abs(x) == 1), 1, value)
    whole, even = _nearest(y) == y, _nearest(0.5 * y) == 0.5 * y
    value = jnp.where((_bits(x) < 0) & whole & ~even, -value, value)
    return jnp.where((x < 0) & (x > -np.inf) & ~whole, np.nan, value)


_OURS: dict[str, Callable[..., Array]] = {
    "sin": functools.partial(_any_wave, quarters=0),
    "cos": functools.partial(_any_wave, quarters=1),
    "log": _log,
    "pow": _power,
}
FEWEST = {"sin": 4, "cos": 4, "pow": 4, "log": 8}
"""The elements per point from which each function repays its kernels and their compilation."""
if jax.__version_info__ >= (0, 12):  # whose logarithm is as quick as ours, and whose sine takes only twice as long
    FEWEST = {"sin": 16, "cos": 16, "pow": 4}


def apply(name: str, *arguments: Any) -> Array:
    """The function of this name in `lax`. A CPU computes it in one flat loop, by our polynomial if that is quicker."""
    return _primitive(name).bind(*arguments)


def _on_cpu(name: str, *arguments: Array) -> Array:
    """One flat loop, whose result is stored: XLA would compute the polynomial again inside each of its uses."""
    shape = _result(*arguments).shape

    def flat(array: Array) -> Array:  # apart from both loops, either of which would divide to find each index
        return lax.optimization_barrier(stored(jnp.broadcast_to(array, shape)).ravel()) if array.ndim else array

    function = _OURS[name] if name in FEWEST else getattr(lax, name)
    return stored(function(*map(flat, arguments))).reshape(shape)


def _result(*arguments: Any) -> Any:
    return jax.core.ShapedArray(jnp.broadcast_shapes(*(each.shape for each in arguments)), np.dtype(np.float64))


@functools.cache
def _primitive(name: str) -> Any:
    """A primitive, so that the device and the whole batch are known by the time its code is chosen."""
    primitive = core.Primitive(f"jaxswarm_{name}")
    primitive.def_impl(getattr(lax, name))
    primitive.def_abstract_eval(_result)
    (batching.defbroadcasting if name == "pow" else batching.defvectorized)(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(getattr(lax, name), multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(functools.partial(_on_cpu, name), False), platform="cpu")
    return primitive
