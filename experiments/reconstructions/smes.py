"""A reconstruction of SMES (Mezura-Montes and Coello 2005): a (mu + lambda) strategy that keeps a few infeasibles."""

import jax
import jax.numpy as jnp

import jaxswarm as js
from jaxswarm import parts
from jaxswarm.parts import strategies


class SMES(js.Algorithm):
    size: int = parts.base.count(100, low=1)  # recalled: mu
    offspring: int = parts.base.count(300, low=1)  # recalled: lambda
    first_step: float = 0.4  # recalled: of range / sqrt(variables)
    diversity: float = 0.03  # sourced that infeasible points stay; recalled how often
    constraints: parts.Handler = parts.FeasibilityRules(tolerance=lambda step: 1e-3 / 1.00195**step)  # recalled

    def begin(self, key, first, context):
        steps = self.first_step * strategies.first_steps(self.size, context)
        return first, steps, jnp.zeros((len(steps), self.offspring))

    def stages(self):
        return [parts.Stage(self.breed, self.select)]

    def breed(self, key, state, context):
        """Each coordinate is one parent's, a random mate's or their mean, and so is its step size (recalled)."""
        (parents, steps, _), (picking, mating, mixing, adapting, mutating) = state, jax.random.split(key, 5)
        shape = (len(steps), self.offspring)
        own, mate = parts.base.indices(picking, shape[1:], self.size), parts.base.indices(mating, shape, self.size)
        share = jnp.array([0, 1, 0.5, 0.5])[parts.base.indices(mixing, shape, 4)]
        x, new_steps = ((1 - share) * a[:, own] + share * jnp.take_along_axis(a, mate, 1) for a in (parents.x, steps))
        new_steps = strategies.adapt(adapting, new_steps, context)
        return (parents, steps, new_steps), strategies.scatter(mutating, x, new_steps, context), None

    def select(self, key, state, children, active, context):
        """The best survive, but now and then a place goes to the least infeasible parent or child (recalled)."""
        (parents, *steps), (tossing, siding) = state, jax.random.split(key)
        context = self.constraints.relax(key, context)
        pool = jax.tree.map(lambda *both: jnp.concatenate(both, axis=-1), parents, children)
        measured = self.constraints.measure(pool, context)
        order = self.constraints.order(key, None, measured, context)

        violation = jnp.where(measured.violation > 0, measured.violation, jnp.inf)
        nearest = jnp.stack([violation[: self.size].argmin(), self.size + violation[self.size :].argmin()])
        guest = nearest[parts.base.indices(siding, (self.size,), 2)]
        invited = parts.base.coins(tossing, (self.size,), self.diversity) & (violation[guest] < jnp.inf)
        chosen = jnp.where(invited, guest, order[jnp.cumsum(~invited) - 1])
        return pool.take(chosen), jnp.hstack(steps)[:, chosen], steps[1]


ALGORITHM = SMES()
EVALUATIONS = 240_000  # recalled
EQUALITY_TOLERANCE = 4e-4  # recalled: where its tolerance ends
