"""Products that keep their full precision on accelerators."""

import jax.numpy as jnp
from jax import Array

_FUSED = 1024  # entries; a smaller product is faster as a reduction, which fuses with its neighbours


def dot(a: Array, b: Array) -> Array:
    """a @ b, for matrices and vectors."""
    if max(a.size, b.size) > _FUSED or a.ndim == b.ndim == 2:
        return jnp.matmul(a, b, precision="highest")
    return (a * b).sum(axis=-1) if b.ndim == 1 else (a[:, None] * b).sum(axis=0)


def norm(a: Array) -> Array:
    """The length of a vector, or of each row."""
    return jnp.sqrt((a**2).sum(axis=-1))


def ratio(a: Array, b: Array, otherwise: Array | float = 0.0) -> Array:
    """a / b where b is positive."""
    return jnp.where(b > 0, a / b, otherwise)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)
