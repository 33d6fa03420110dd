"""A reconstruction of CRGA (Amirjanov 2006): a binary genetic algorithm whose range shifts and shrinks."""

import jax
import jax.numpy as jnp

import jaxswarm as js
from jaxswarm import parts

BITS = 15  # recalled that the coding is binary; ours, its length


class CRGA(js.Algorithm):
    size: int = parts.base.count(100, low=10)  # ours
    constraints: parts.Handler = parts.StochasticRanking(0.45)  # recalled
    crossover_rate: float = 0.85  # recalled
    mutation_rate: float = 0.2  # ours: the chance that one bit of a gene flips
    period: int = 5  # ours: generations between changes of range
    final_range: float = 1e-3  # ours: the share of the box that the range has shrunk to by the end

    def begin(self, key, first, context):
        genes = ((first.x - context.lower) / context.span * (2**BITS - 1)).astype(jnp.int32)
        return first, genes, context.lower, context.span

    def stages(self):
        return [parts.Stage(self.breed, lambda key, state, children, active, context: (children, *state[1:]))]

    def breed(self, key, state, context):
        population, genes, corner, width = state
        ranking, picking, crossing, mixing, choosing, flipping = jax.random.split(key, 6)
        order = self.constraints.order(ranking, None, population, context)
        places = parts.base.indices(picking, (2, 2, self.size), self.size).min(axis=0)  # ours: tournaments of two
        mother, father = (genes[:, order[each]] for each in places)

        crossed = parts.base.coins(crossing, (1, self.size), self.crossover_rate)
        genes = mother ^ ((mother ^ father) & crossed * parts.base.indices(mixing, genes.shape, 2**BITS))  # uniform
        flips = parts.base.coins(choosing, genes.shape, self.mutation_rate).astype(jnp.int32)
        genes ^= flips << parts.base.indices(flipping, genes.shape, BITS)

        # Sourced: the range closes in on good points, feasible or not. Ours: the mean of the best tenth.
        centre = population.x[:, order[: self.size // 10]].mean(axis=1, keepdims=True)
        narrower = context.span * self.final_range**context.progress
        shifted = jnp.clip(centre - narrower / 2, context.lower, context.upper - narrower)
        due = context.iteration % self.period == self.period - 1
        x = corner + width * genes / (2**BITS - 1)
        corner, width = jnp.where(due, shifted, corner), jnp.where(due, narrower, width)
        genes = jnp.round(jnp.clip((x - corner) / width, 0, 1) * (2**BITS - 1)).astype(jnp.int32)
        return (population, genes, corner, width), corner + width * genes / (2**BITS - 1), None


ALGORITHM = CRGA()
EVALUATIONS = 60_000  # recalled, roughly: its budgets differ by problem
EQUALITY_TOLERANCE = 1e-4  # ours
