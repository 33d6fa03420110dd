"""The arithmetic of the local search. Its products keep their full precision on accelerators."""

import jax.numpy as jnp
from jax import Array

from ...core.fusion import product
from ...core.kernel import LARGEST


def dot(a: Array, b: Array) -> Array:
    """Return a @ b, for matrices and vectors. A small one is written as a sum, which XLA fuses with its neighbours."""
    if a.ndim == b.ndim == 2:
        return product(a, b)
    if max(a.size, b.size) > LARGEST:
        return jnp.matmul(a, b, precision="highest")
    return (a * b).sum(axis=-1) if b.ndim == 1 else (a[:, None] * b).sum(axis=0)


def norm(a: Array) -> Array:
    """Return the length of a vector, or of each row of a matrix."""
    return jnp.sqrt((a**2).sum(axis=-1))


def ratio(a: Array, b: Array, otherwise: Array | float = 0.0) -> Array:
    """Return a / b where b is positive, and `otherwise` elsewhere."""
    return jnp.where(b > 0, a / b, otherwise)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)
