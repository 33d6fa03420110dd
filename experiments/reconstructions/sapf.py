"""A reconstruction of SAPF (Tessema and Yen 2006): a genetic algorithm under a self-adaptive penalty."""

import jax

import jaxswarm as js
from jaxswarm import parts


class SAPF(js.Algorithm):
    size: int = parts.base.count(100, low=2)  # recalled
    constraints: parts.Handler = parts.TessemaYen()  # sourced
    crossover_rate: float = 0.9  # recalled
    blend: float = 0.5  # recalled that crossover is BLX; ours, its alpha
    mutation_rate: float = 0.1  # recalled; ours, that it counts coordinates per child
    mutation_width: float = 0.3  # recalled that mutation is Gaussian; ours, this share of the range

    def begin(self, key, first, context):
        return first

    def stages(self):
        return [parts.Stage(self.breed, self.succeed)]

    def breed(self, key, population, context):
        ranking, picking, crossing, blending, choosing, mutating = jax.random.split(key, 6)
        order = self.constraints.order(ranking, self.constraints.init(population, context), population, context)
        places = parts.base.indices(picking, (2, 2, self.size), self.size).min(axis=0)  # recalled: linear ranking
        mother, father = (population.x[:, order[each]] for each in places)

        share = (1 + 2 * self.blend) * parts.base.uniform(blending, mother.shape) - self.blend
        x = mother + parts.base.coins(crossing, (1, self.size), self.crossover_rate) * share * (father - mother)
        noise = self.mutation_width * context.span * parts.strategies.normal(mutating, (1, self.size))
        return population, x + parts.base.coins(choosing, x.shape, self.mutation_rate / len(x)) * noise, None

    def succeed(self, key, population, children, active, context):
        """The children replace their parents, and the best point so far takes one place (recalled)."""
        return jax.tree.map(lambda all_, best: all_.at[..., 0].set(best), children, context.best)


ALGORITHM = SAPF()
EVALUATIONS = 500_000  # recalled
EQUALITY_TOLERANCE = 1e-4  # recalled
