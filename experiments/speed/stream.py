"""Writes the fast generator's bits as runs consume them, for a test battery.

    python experiments/speed/stream.py 32 | dieharder -g 200 -a

32 is the stream behind coefficients and coins, and 64 the one behind float64 points. Keys are derived as in a step of
`pso`, and consecutive words come from neighbouring runs and seeds, where any kinship between streams would show.
"""

import argparse
import contextlib
import functools
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.core import generator

SEEDS, RUNS, STEPS, DRAWS = 8, 8, 32, (10, 50)


@functools.partial(jax.jit, static_argnames="width")
def words(first_step: jax.Array, width: int) -> jax.Array:
    def step(iteration: jax.Array, seed: jax.Array, run: jax.Array) -> jax.Array:
        key = jax.random.fold_in(generator.run_key(jnp.stack([0 * seed, seed]), run, "fast"), iteration)
        moving = jax.random.split(jax.random.fold_in(key, 3), 4)[1]
        return jnp.stack([jax.random.bits(each, DRAWS, f"uint{width}") for each in jax.random.split(moving)])

    seeds, runs = np.indices((SEEDS, RUNS), np.uint32).reshape(2, -1)
    across = jax.vmap(step, (None, 0, 0), out_axes=-1)
    return jax.vmap(across, (0, None, None))(first_step + jnp.arange(STEPS), seeds, runs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("width", type=int, choices=(32, 64))
    width = parser.parse_args().width
    with jax.enable_x64(True), contextlib.suppress(BrokenPipeError):
        for first in itertools.count(0, STEPS):
            sys.stdout.buffer.write(np.asarray(words(first, width)).data)
