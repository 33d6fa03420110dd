"""`one_kernel` changes how a function is compiled, and nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxswarm.core import compiling, fusion, kernel
from jaxswarm.core.kernel import LARGEST, one_kernel

X = np.array([[3, 12, 5], [1, 2, 7]], np.float32)


def halved_below_one(x):
    return jax.lax.while_loop(lambda x: x.max() > 1, lambda x: x / 2, fusion.once(x))


def with_awkward_arguments(x):
    """XLA would find a constant, an empty array and dead arguments unused, and JAX 0.10 would then abort."""
    empty, dead = x[:0] + 1, x * 3

    def function(x, constant, unread, passed_on):
        _ = dead + 1
        return {"sum": x + constant + empty.sum() + 0 * unread.astype(int), "same": passed_on, "empty": empty * 2}

    def body(x, _):
        found = one_kernel(function, x, jnp.ones((), x.dtype), x + 1, x + 2)
        return found["sum"] + found["same"], found["empty"]

    return jax.lax.scan(body, x, length=2)[0]


def every_function(x):
    lax = jax.lax
    unary = lax.exp, lax.expm1, lax.log, lax.log1p, lax.tanh, lax.sin, lax.cos, lax.sqrt, lax.rsqrt, lax.cbrt
    return sum(fusion.once(each(x)) for each in unary) + fusion.once(x**x) + fusion.once(lax.atan2(x, x))


def nested(inner_and_more):
    return lambda x: one_kernel(lambda x: inner_and_more(one_kernel(halved_below_one, x)), x)


CASES = {  # the function, its value at X, and the kernels that it gets
    "a loop with a barrier": (lambda x: one_kernel(halved_below_one, x), X / 16, 1),
    "under vmap": (jax.vmap(lambda x: one_kernel(halved_below_one, x)), X / [[16], [8]], 1),
    "awkward arguments": (with_awkward_arguments, 4 * X + 9, 1),
    "no argument": (lambda x: x + one_kernel(lambda: jnp.arange(3.0)), X + np.arange(3), 0),
    "the outer of two": (nested(jnp.negative), -X / 16, 1),
    "the inner, since the outer sorts": (nested(jnp.sort), np.sort(X) / 16, 1),
    "a matrix product": (lambda x: one_kernel(lambda x: x @ x.T, x), X @ X.T, 0),
    "the largest sum": (lambda x: one_kernel(lambda y: y.sum(), jnp.resize(x[1, :1], LARGEST)), LARGEST, 1),
    "large arrays": (lambda x: one_kernel(every_function, jnp.resize(x[1, :1], (300, 300)))[0, 0] < 99, True, 1),
    "a larger sum": (lambda x: one_kernel(lambda y: y.sum(), jnp.resize(x[1, :1], LARGEST + 1)), LARGEST + 1, 0),
}


def lowered(function, split=False):
    source = compiling.Source(
        function, compiling.Signature.of((X,)), jax.devices()[0], compiling.options_for("cpu", split)
    )
    return source.lower(source.trace()[0]), source.options


@pytest.mark.parametrize("case", CASES)
def test_what_fits_is_one_kernel_and_all_give_the_right_values(case):
    function, expected, kernels = CASES[case]
    program, options = lowered(function)
    assert program.as_text().count("xla_cpu_small_call") == kernels
    np.testing.assert_array_equal(program.compile(options)(X)[0], expected)
    np.testing.assert_array_equal(jax.jit(function)(X), expected)


def test_work_that_is_spread_over_the_cores_is_not_one_kernel():
    assert "xla_cpu_small_call" not in lowered(CASES["under vmap"][0], split=True)[0].as_text()


def test_a_kernel_that_xla_refuses_is_compiled_as_plain_operations(monkeypatch):
    monkeypatch.setattr(kernel, "_KNOWN", kernel._KNOWN | {"sort"})
    np.testing.assert_array_equal(compiling.call(lambda x: one_kernel(jnp.sort, x), X), np.sort(X))
