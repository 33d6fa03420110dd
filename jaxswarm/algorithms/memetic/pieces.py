"""Keeps batches narrow where a local search asks for hundreds of points at once."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.state import mask
from ...core.tree import Tree, where
from ...parts import Context, Points, Refinement, Stage
from .batch import Generation, as_mask, round_up

WIDEST = 128  # variables. Beyond, a step of the swarm would pay for a batch as wide as a round of probes
_PIECE = 64


class Pieces(Tree):
    inner: Any
    round: Generation  # the points that it last asked for
    open: Array  # whether it still awaits them


class InPieces(Refinement):
    """A refinement of one stage, whose points are evaluated over as many steps as they fill."""

    whole: Refinement

    def init(self, first: Points, context: Context) -> Pieces:
        inner = self.whole.init(first, context)
        x = jax.eval_shape(lambda: self.whole.stages()[0].propose(jax.random.key(0), inner, context)[1])
        return Pieces(inner, Generation.of(jnp.zeros(x.shape), jnp.zeros(x.shape[1], bool), first), jnp.array(False))

    def start(self, state: Pieces, x: Array) -> Pieces:
        return state.replace(inner=self.whole.start(state.inner, x))

    def busy(self, state: Pieces) -> Array:
        return state.open | self.whole.busy(state.inner)

    def stages(self) -> Sequence[Stage]:
        return [Stage(self.propose, self.accept)]

    def propose(self, key: Array, state: Pieces, context: Context) -> tuple[Pieces, Array, Array]:
        def ask(state: Pieces) -> Pieces:
            inner, x, wanted = self.whole.stages()[0].propose(key, state.inner, context)
            wanted = as_mask(wanted, x.shape[1])
            return Pieces(inner, Generation(state.round.points.replace(x=x), wanted, wanted), jnp.array(True))

        state = _when(~state.open & self.whole.busy(state.inner), ask, state)
        first, width = state.round.next, min(len(state.round.wanted), round_up(_PIECE, context.workers))
        x, wanted = (lax.dynamic_slice_in_dim(a, first, width, -1) for a in (state.round.points.x, state.round.pending))
        return state, x, wanted

    def accept(self, key: Array, state: Pieces, points: Points, active: Array, context: Context) -> Pieces:
        def tell(state: Pieces) -> Pieces:
            points, wanted = state.round.points, state.round.wanted
            inner = self.whole.stages()[0].accept(key, state.inner, mask(points, wanted), wanted, context)
            return state.replace(inner=inner, open=jnp.array(False))

        def written(old: Array, new: Array) -> Array:
            piece = where(active, new, lax.dynamic_slice_in_dim(old, first, len(active), -1))
            return lax.dynamic_update_slice_in_dim(old, piece, first, -1)

        first, before = state.round.next, state.round
        after = Generation(
            jax.tree.map(written, before.points, points), before.wanted, written(before.pending, ~active)
        )
        return _when(state.open & ~after.pending.any(), tell, state.replace(round=after))


def _when(condition: Array, change: Callable[[Pieces], Pieces], state: Pieces) -> Pieces:
    """A loop of at most one pass. Unlike a `cond`, it copies nothing when it has nothing to do."""
    return lax.while_loop(lambda c: c[0], lambda c: (jnp.array(False), change(c[1])), (condition, state))[1]
