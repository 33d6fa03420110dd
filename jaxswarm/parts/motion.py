"""How a particle's velocity changes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.points import take, take_each
from ..core.tree import is_traced
from .base import Context, Part, Swarm, coins, indices, number, reading, uniform
from .parameters import Linear, Parameter, parameter, value
from .strategies import normal
from .topologies import SwarmContext


class Motion(Part):
    """A velocity update. Define `__call__`; add `init_state` and `update_state` if it has a state of its own.

    The context of all three also has the particles' `neighbours` and `ranks`.
    """

    def __call__(self, key: Array, swarm: Swarm, leader: Array, context: SwarmContext) -> Array:
        """The new velocities, given the position of each particle's leader."""
        raise NotImplementedError

    def init_state(self, key: Array, swarm: Swarm, context: SwarmContext) -> Any:
        """The first value of `swarm.motion_state`, which may be any pytree of arrays."""
        return None

    def update_state(self, key: Array, swarm: Swarm, improved: Array, active: Array, context: SwarmContext) -> Any:
        """Its next value, after a move in which `active` particles were evaluated and some `improved` their bests."""
        return swarm.motion_state


def limit_speed(velocity: Array, limit: float | None, context: Context) -> Array:
    """Clamps each coordinate of the velocity to a share of that variable's range, in either direction."""
    if limit is None:
        return velocity
    fastest = limit * context.span
    return jnp.where(velocity <= fastest, jnp.where(velocity >= -fastest, velocity, -fastest), fastest)


def draw_shape(draws: str, x: Array) -> tuple[int, ...]:
    """The shape of random numbers that are drawn per "coordinate" or per "particle"."""
    return x.shape if draws == "coordinate" else (1, x.shape[1])


def acceleration(
    key: Array, swarm: Swarm, leader: Array, cognitive: Any, social: Any, draws: str = "coordinate"
) -> Array:
    """c1 r1 (pbest - x) + c2 r2 (leader - x). The acceleration coefficients c1 and c2 are `cognitive` and `social`."""
    own, shared = (uniform(each, draw_shape(draws, swarm.x)) for each in jax.random.split(key))
    return cognitive * own * (swarm.best.x - swarm.x) + social * shared * (leader - swarm.x)


def constriction(phi: Any) -> Array:
    """Clerc and Kennedy's factor chi, for acceleration coefficients that add up to phi."""
    return 2 / (phi - 2 + jnp.sqrt(phi * (phi - 4)))


class Inertia(Motion, name="inertia"):
    """v = w v + c1 r1 (pbest - x) + c2 r2 (leader - x), with r1 and r2 from U(0, 1).

    The defaults are the constriction model in this form, as Takahama and Sakai use it.

    Attributes:
        draws: Random numbers are drawn per "coordinate" or per "particle". The second keeps a move in the plane of
            its three vectors, so it follows thin, slanted feasible regions but explores less.
    """

    inertia: Parameter = parameter(0.729)
    cognitive: Parameter = parameter(1.49445, low=0)
    social: Parameter = parameter(1.49445, low=0)
    draws: str = reading("coordinate", "particle")

    def __call__(self, key: Array, swarm: Swarm, leader: Array, context: Context) -> Array:
        settings, shape = (self.inertia, self.cognitive, self.social), draw_shape(self.draws, swarm.x)
        w, c1, c2 = (value(each, jax.random.fold_in(key, i), context, shape) for i, each in enumerate(settings))
        return w * swarm.velocity + acceleration(key, swarm, leader, c1, c2, self.draws)


class Constriction(Motion, name="constriction"):
    """v = chi (v + c1 r1 (pbest - x) + c2 r2 (leader - x)), with chi = 2 / (phi - 2 + sqrt(phi^2 - 4 phi)).

    phi = c1 + c2 must be at least 4 (Clerc and Kennedy 2002).
    """

    cognitive: float = number(2.05, low=0)
    social: float = number(2.05, low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_traced(self) and self.cognitive + self.social < 4:
            raise ValueError(f"Constriction needs cognitive + social >= 4, not {self.cognitive + self.social:g}.")

    def __call__(self, key: Array, swarm: Swarm, leader: Array, context: Context) -> Array:
        chi = constriction(self.cognitive + self.social)
        return chi * (swarm.velocity + acceleration(key, swarm, leader, self.cognitive, self.social))


class FromBest(Inertia, name="from-best"):
    """`Inertia` with the social term (leader - pbest), as PESO's Fig. 4 prints it. The swarm does not converge."""

    def __call__(self, key: Array, swarm: Swarm, leader: Array, context: Context) -> Array:
        return super().__call__(key, swarm, leader - swarm.best.x + swarm.x, context)


class FullyInformed(Motion, name="fully-informed"):
    """v = chi (v + the mean over all neighbours k of phi r_k (pbest_k - x)), with each r_k from U(0, 1).

    chi is the constriction factor for phi (Mendes, Kennedy and Neves 2004).
    """

    phi: float = number(4.1, low=4)

    def __call__(self, key: Array, swarm: Swarm, leader: Array, context: SwarmContext) -> Array:
        table = jnp.sort(context.neighbours, axis=0)
        distinct = jnp.diff(table, axis=0, prepend=-1)[None] > 0
        pulls = uniform(key, (len(swarm.x), *table.shape)) * (take(swarm.best.x, table) - swarm.x[:, None])
        return constriction(self.phi) * (swarm.velocity + self.phi * pulls.mean(axis=1, where=distinct))


class Hypersphere(Motion, name="hypersphere"):
    """v = w v + (a random point in the ball around G whose surface passes through x) - x, as in SPSO 2011.

    G is the mean of x, x + c (pbest - x) and x + c (leader - x); a particle that leads itself leaves out the last.
    The point's direction and its distance from G are uniform. Distances are in shares of each variable's range.
    """

    inertia: Parameter = parameter(1 / (2 * math.log(2)))
    acceleration: Parameter = parameter(0.5 + math.log(2), low=0)

    def __call__(self, key: Array, swarm: Swarm, leader: Array, context: Context) -> Array:
        directions, distances, *keys = jax.random.split(key, 4)
        w, c = (value(each, k, context, swarm.x.shape) for each, k in zip((self.inertia, self.acceleration), keys))
        own, social = swarm.best.x - swarm.x, leader - swarm.x
        to_centre = c * jnp.where((own == social).all(axis=0, keepdims=True), own / 2, (own + social) / 3)
        radius = _length(jnp.where(context.span > 0, to_centre / context.span, 0))
        direction = normal(directions, swarm.x.shape) * (context.span > 0)
        scale = uniform(distances, radius.shape) * radius / jnp.maximum(_length(direction), 1e-30)
        return w * swarm.velocity + to_centre + scale * direction * context.span


def _length(columns: Array) -> Array:
    return jnp.linalg.norm(columns, axis=0, keepdims=True)


class ComprehensiveLearning(Motion, name="comprehensive"):
    """v = w v + c r (pbest[exemplar] - x), where each coordinate of each particle has its own exemplar.

    This is Eq. 5 of Liang, Qin, Suganthan and Baskar (2006). The state is the exemplars, and how often each particle
    has failed to improve since it last did. Exemplars come from the whole swarm, whatever the topology.

    Attributes:
        gap: The refreshing gap: a particle picks new exemplars after this many failures.
    """

    inertia: Parameter = parameter(Linear(0.9, 0.4))
    acceleration: Parameter = parameter(1.49445, low=0)
    gap: float = number(7, low=0)

    def __call__(self, key: Array, swarm: Swarm, leader: Array, context: Context) -> Array:
        (exemplars, _), (pulling, *keys) = swarm.motion_state, jax.random.split(key, 3)
        w, c = (value(each, k, context, swarm.x.shape) for each, k in zip((self.inertia, self.acceleration), keys))
        return w * swarm.velocity + c * uniform(pulling, swarm.x.shape) * (take_each(swarm.best.x, exemplars) - swarm.x)

    def init_state(self, key: Array, swarm: Swarm, context: SwarmContext) -> tuple[Array, Array]:
        return _exemplars(key, len(swarm.x), context.ranks), jnp.zeros(swarm.x.shape[1], jnp.int32)

    def update_state(
        self, key: Array, swarm: Swarm, improved: Array, active: Array, context: SwarmContext
    ) -> tuple[Array, Array]:
        exemplars, failures = swarm.motion_state
        failures = jnp.where(improved, 0, failures + active)
        due = failures >= self.gap
        return jnp.where(due[None], _exemplars(key, len(swarm.x), context.ranks), exemplars), failures * ~due


def _exemplars(key: Array, variables: int, ranks: Array) -> Array:
    """The paper's Fig. 2. A coordinate learns from its own particle, or else from the better of two others."""
    size, (learning, forcing, *picking) = len(ranks), jax.random.split(key, 4)
    shape, own = (variables, size), jnp.arange(size, dtype=jnp.int32)[None]
    probability = 0.05 + 0.45 * np.expm1(np.linspace(0, 10, size)) / np.expm1(10)  # Eq. 10
    learns = coins(learning, shape, probability[None])
    forced = jnp.arange(variables, dtype=jnp.int32)[:, None] == indices(forcing, (1, size), variables)
    a, b = (own + 1 + indices(each, shape, size - 1) for each in picking)
    a, b = (jnp.where(each < size, each, each - size) for each in (a, b))
    winner = jnp.where(take(ranks, a) < take(ranks, b), a, b)
    return jnp.where(jnp.where(learns.any(axis=0, keepdims=True), learns, forced), winner, own)
