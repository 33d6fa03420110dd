"""A reconstruction of CDE (Huang, Wang and He 2007): one differential evolution tunes the others' penalties."""

import jax
import jax.numpy as jnp

import jaxswarm as js
from jaxswarm import parts

ISLANDS, MEMBERS = 8, 32  # recalled


def trials(key, operator, x, box):
    """DE's trials for the columns of x, within the bounds of the context `box`."""
    swarm = parts.Swarm(x, None, parts.Points(x, None, None, None, None), None)
    return parts.Midpoint()(key, x, operator(key, swarm, box), jnp.zeros_like(x), box)[0]


def breaches(points, context):
    """The summed violation and the number of violated constraints: (2, islands, members)."""
    broken = (points.excess(context.tolerance) > 0).sum(axis=0)
    return jnp.stack([points.violation, broken]).reshape(2, ISLANDS, MEMBERS)


class CDE(js.Algorithm):
    size: int = parts.base.count(ISLANDS * MEMBERS, low=ISLANDS * MEMBERS, high=ISLANDS * MEMBERS)
    solutions: parts.Perturbation = parts.Rand1(scale=0.6, crossover_rate=0.2)  # recalled
    penalties: parts.Perturbation = parts.Rand1(scale=0.8, crossover_rate=0.1)  # recalled
    largest_weight: float = 1000.0  # recalled
    period: int = 25  # ours: generations of solutions to one of penalties

    def weight_box(self, context):
        lower, upper = jnp.zeros((2, 1)), jnp.full((2, 1), self.largest_weight)
        return context.replace(lower=lower, upper=upper, limits=None)

    def begin(self, key, first, context):
        """The solutions; each island's weights on trial; its best weights so far; and their score."""
        weights = self.weight_box(context).sample(key, ISLANDS)
        return first, weights, weights, jnp.full((2, ISLANDS), jnp.inf)

    def stages(self):
        return [parts.Stage(self.vary, self.select)]

    def vary(self, key, state, context):
        islands = state[0].x.reshape(-1, ISLANDS, MEMBERS)
        on_each = jax.vmap(lambda key, x: trials(key, self.solutions, x, context), (0, 1), 1)
        return state, on_each(jax.random.split(key, ISLANDS), islands).reshape(-1, self.size), None

    def select(self, key, state, new, active, context):
        old, weights = state[:2]

        def penalised(points):  # recalled: f + w1 * violation + w2 * number violated
            return points.objective + (weights[..., None] * breaches(points, context)).sum(axis=0).ravel()

        members = old.updated(penalised(new) <= penalised(old), new)
        due = context.iteration % self.period == self.period - 1
        return members, *jax.lax.cond(due, lambda: self.retune(key, members, *state[1:], context), lambda: state[1:])

    def retune(self, key, members, weights, kept, kept_score, context):
        """Weights score by their island's feasible members, or failing those by its violations (recalled)."""
        violation, broken = breaches(members, context)
        feasible = (broken == 0).sum(axis=1)
        good = members.objective.reshape(ISLANDS, MEMBERS).mean(axis=1, where=broken == 0) - feasible
        bad = violation.sum(axis=1) / broken.sum(axis=1) + broken.sum(axis=1)
        score = jnp.stack([feasible == 0, jnp.where(feasible > 0, good, bad)])
        won = (score[0] < kept_score[0]) | ((score[0] == kept_score[0]) & (score[1] <= kept_score[1]))
        kept, kept_score = jnp.where(won, weights, kept), jnp.where(won, score, kept_score)
        return trials(key, self.penalties, kept, self.weight_box(context)), kept, kept_score


ALGORITHM = CDE()
EVALUATIONS = 248_000  # recalled
EQUALITY_TOLERANCE = 1e-4  # ours; no problem in its column has an equality
