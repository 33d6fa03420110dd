"""What happens to a particle that leaves the box."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ..core import checks
from ..core.fusion import once
from .base import Context, Part, own_parts, returned


class Repair(Part):
    confines: ClassVar[bool] = True
    """If not, a swarm's particle may stay beyond the bounds, and is not evaluated while it is there."""

    def __call__(self, key: Array, old: Array, x: Array, velocity: Array, context: Context) -> tuple[Array, Array]:
        """Positions and velocities after a move from `old`, which is inside the box, to `x`, which may not be."""
        raise NotImplementedError


def move(repair: Repair, key: Array, x: Array, velocity: Array, context: Context) -> tuple[Array, Array]:
    """The new positions x + velocity and the velocities, both after repair."""
    velocity = once(velocity)
    moved, turned = repaired(repair, key, x, x + velocity, velocity, context)
    if own_parts(repair):  # which may be too costly to call again
        return moved, turned
    x, velocity, turned = once((x, velocity, turned))  # after the velocities, a CPU can write the positions in place
    return repaired(repair, key, x, x + velocity, velocity, context)[0], turned


def repaired(repair: Repair, key: Array, old: Array, x: Array, velocity: Array, context: Context) -> Any:
    """What the repair returns, checked."""
    found = repair(key, old, x, velocity, context)
    if not isinstance(found, tuple | list) or len(found) != 2:
        message = f"{type(repair).__name__} must end with `return x, velocity`, but gave {checks.shape_of(found)}."
        raise checks.Mistake(message, repair.__call__)
    return returned(repair, "positions", found[0], x.shape), returned(repair, "velocities", found[1], x.shape)


def to_evaluate(repair: Repair, x: Array, context: Context) -> Array | None:
    """The mask of the repaired points that are within their limits, or None if all must be."""
    return None if repair.confines else ~((x < context.floor) | (x > context.ceiling)).any(axis=0)


def outside(x: Array, context: Context) -> Array:
    return (x < context.lower) | (x > context.upper)


def _wall(x: Array, context: Context) -> Array:
    return jnp.where(x < context.lower, context.lower, context.upper)


class Clip(Repair, name="clip"):
    """Stop at the bound: that coordinate's velocity becomes 0."""

    def __call__(self, key: Array, old: Array, x: Array, velocity: Array, context: Context) -> tuple[Array, Array]:
        out = outside(x, context)
        return jnp.where(out, _wall(x, context), x), jnp.where(out, 0, velocity)


class Rebound(Repair, name="rebound"):
    """Stop at the bound, and turn back at half the speed, as in SPSO 2011."""

    def __call__(self, key: Array, old: Array, x: Array, velocity: Array, context: Context) -> tuple[Array, Array]:
        out = outside(x, context)
        return jnp.where(out, _wall(x, context), x), jnp.where(out, -0.5 * velocity, velocity)


class LetFly(Repair, name="let-fly"):
    """Let the particle go, and evaluate it only once it is back. Outside the PSO family, its point is clipped."""

    confines = False

    def __call__(self, key: Array, old: Array, x: Array, velocity: Array, context: Context) -> tuple[Array, Array]:
        return x, velocity


class Midpoint(Repair, name="midpoint"):
    """Go halfway to the bound, and turn back at half the speed (Takahama and Sakai's Eqs. 34 and 35)."""

    def __call__(self, key: Array, old: Array, x: Array, velocity: Array, context: Context) -> tuple[Array, Array]:
        out = outside(x, context)
        return jnp.where(out, 0.5 * (_wall(x, context) + old), x), jnp.where(out, -0.5 * velocity, velocity)


class Reflect(Repair, name="reflect"):
    """Bounce off the bounds, as often as the move takes."""

    def __call__(self, key: Array, old: Array, x: Array, velocity: Array, context: Context) -> tuple[Array, Array]:
        widths = jnp.nan_to_num((x - context.lower) / context.span, nan=0, posinf=0, neginf=0)
        phase = widths - 2 * jnp.floor(widths / 2)
        bounced = context.lower + context.span * jnp.minimum(phase, 2 - phase)
        out = outside(x, context)
        return jnp.where(out, bounced, x), jnp.where(out & (phase >= 1), -velocity, velocity)


class Redraw(Repair, name="redraw"):
    """Draw that coordinate afresh from its range. Its velocity becomes the step taken."""

    def __call__(self, key: Array, old: Array, x: Array, velocity: Array, context: Context) -> tuple[Array, Array]:
        out, fresh = outside(x, context), context.sample(key, x.shape[1])
        return jnp.where(out, fresh, x), jnp.where(out, fresh - old, velocity)
