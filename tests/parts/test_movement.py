"""Topologies, motion, bound repair and perturbations, against plain loops and worked examples."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import call, context, points, swarm
from scipy import stats

import jaxswarm as js
from jaxswarm import parts
from jaxswarm.core import fusion
from jaxswarm.parts import motion, perturbations, strategies
from jaxswarm.parts.parameters import value
from jaxswarm.parts.worst import Offenders

pytestmark = pytest.mark.usefixtures("x64")


def key(number=0):
    return js.key(number)


@pytest.mark.parametrize(
    ("topology", "heard"),
    [
        (parts.Star(), lambda i: range(12)),
        (parts.Ring(), lambda i: [i - 1, i, i + 1]),
        (parts.Ring(include_self=False), lambda i: [i - 1, i + 1]),
        (parts.Ring(3), lambda i: range(i - 3, i + 4)),
        (parts.Ring(40), lambda i: range(12)),
        (parts.Wheel(), lambda i: [0, i] if i else range(12)),
        (parts.VonNeumann(), lambda i: [i, i - 4, i + 4, i // 4 * 4 + (i + 1) % 4, i // 4 * 4 + (i - 1) % 4]),
    ],
)
def test_leaders(topology, heard):
    rng = np.random.default_rng(0)
    assert [set(column) for column in topology.neighbours(12).T.tolist()] == [
        {j % 12 for j in heard(i)} for i in range(12)
    ]
    for _ in range(5):
        v, f = rng.integers(0, 3, 12).astype(float), rng.normal(size=12)
        expected = [min((j % 12 for j in heard(i)), key=lambda j: (v[j], f[j])) for i in range(12)]
        assert jax.jit(topology.leaders)((jnp.array(v), jnp.array(f))).tolist() == expected


class Opposite(parts.Ring):
    def neighbours(self, size):
        return (np.arange(size)[None] + size // 2) % size


@pytest.mark.parametrize(("size", "platform"), [(1, "cpu"), (2, "cpu"), (3, "cpu"), (12, "cpu"), (12, "cuda")])
def test_on_a_ring_each_particle_follows_its_leaders_position(size, platform):
    rings = parts.Ring(), parts.Ring(2), parts.Ring(2, include_self=False), Opposite()
    rng = np.random.default_rng(size)
    rank, x = tuple(rng.integers(0, 3, (2, 30, size)).astype(float)), rng.normal(size=(30, 4, size))
    both = jax.jit(jax.vmap(lambda rank, x: [(ring.leaders(rank), ring.followed(rank, x)) for ring in rings]))
    with fusion.target(platform):
        found = both(rank, x)
    for leaders, followed in found:
        np.testing.assert_array_equal(followed, np.take_along_axis(x, np.asarray(leaders)[:, None], axis=2))


@pytest.mark.parametrize("size", [1, 16, 17, 50, 64, 65, 1001])
def test_the_best_is_the_first_of_equals(size):
    rng = np.random.default_rng(size)
    v, f = rng.choice([0, 1, np.inf], (2, 200, size), p=[0.05, 0.15, 0.8])
    v[0], f[0], v[1], f[1] = np.inf, np.inf, 1, -np.arange(size)
    expected = [min(range(size), key=lambda i, a=a, b=b: (a[i], b[i])) for a, b in zip(v, f)]
    assert jax.jit(jax.vmap(parts.Star().leaders))((v, f))[:, 0].tolist() == expected


def test_under_a_star_every_particle_follows_the_best_personal_best():
    best = points([3, 0, 1, 2], inequality=[0, 1, 0, 0], x=[[0, 1, 2, 3], [4, 5, 6, 7]])
    particles = swarm(np.zeros((2, 4))).replace(best=best)
    followed = js.get_algorithm("pso", size=4, topology="star").leaders(key(), particles, context(2))
    assert followed.tolist() == [[2] * 4, [6] * 4]


def test_a_prime_swarm_has_four_von_neumann_neighbours():
    assert all(len(set(column)) == 5 for column in parts.VonNeumann().neighbours(13).T.tolist())


@pytest.mark.parametrize(
    ("repair", "x", "velocity"),
    [
        (parts.Clip(), [0, 10, 6, 10], [0, 0, 1, 0]),
        (parts.Midpoint(), [1, 9, 6, 7.5], [2.5, -2, 1, -9]),
        (parts.Reflect(), [3, 8, 6, 3], [5, -4, 1, 18]),
    ],
)
def test_repair(repair, x, velocity):
    old, step = jnp.array([[2.0, 8, 5, 5]]), jnp.array([[-5.0, 4, 1, 18]])
    np.testing.assert_allclose(call(repair, key(), old, old + step, step, context()), [[x], [velocity]])


def test_redraw_is_uniform_and_touches_only_what_left():
    old = jnp.full((2, 2000), 5.0)
    step = jnp.stack([old[0] * 9, old[0] / 5])
    x, velocity = call(parts.Redraw(), key(), old, old + step, step, context(2))
    assert stats.kstest(x[0], "uniform", (0, 10)).pvalue > 0.001
    assert (x[1] == 6).all()
    np.testing.assert_allclose(velocity, x - old)


def test_inertia_has_the_terms_of_its_equation():
    zero, part = np.zeros((2, 3000)), parts.Inertia(0.5, 2.0, 3.0)
    np.testing.assert_allclose(call(part, key(), swarm(zero, zero + 4), zero, context(2)), 2)
    own, social = (
        call(part, key(), swarm(zero, best=zero + 1), zero, context(2)),
        call(part, key(), swarm(zero), zero - 1, context(2)),
    )
    assert stats.kstest(own.ravel(), "uniform", (0, 2)).pvalue > 0.001
    assert stats.kstest(social.ravel(), "uniform", (-3, 3)).pvalue > 0.001
    assert abs(np.corrcoef([*own, *social]) - np.eye(4)).max() < 0.07
    together = call(part.replace(draws="particle"), key(), swarm(zero), zero + 1, context(2))
    assert (together[0] == together[1]).all()
    assert (call(parts.FromBest(0.0, 0.0, 1.0), key(), swarm(zero, best=zero + 1), zero + 1, context(2)) == 0).all()


def test_constriction_is_inertia_with_clercs_factor():
    x, v, best, leader = np.random.default_rng(0).normal(size=(4, 3, 6))
    moves = parts.Constriction(), parts.Inertia(0.7298437881, 1.4961797657, 1.4961797657)
    np.testing.assert_allclose(*(call(move, key(), swarm(x, v, best), leader, context(3)) for move in moves), atol=1e-8)
    with pytest.raises(ValueError, match=">= 4"):
        parts.Constriction(1.0, 1.0)


def test_velocity_limit():
    assert motion.limit_speed(jnp.array([[-9.0, 1, 4]]), 0.2, context()).tolist() == [[-2, 1, 2]]


def test_parameters_that_vary():
    scheduled = value(optax.linear_schedule(0.9, 0.4, 300), key(), context(iteration=100))
    assert scheduled == pytest.approx(0.9 - 0.5 / 3, abs=1e-15)
    assert [value(parts.Linear(1.0, 0.0, 0.8), key(), context(progress=p)) for p in (0, 0.2, 0.9)] == [1, 0.75, 0]
    assert stats.kstest(value(parts.Uniform(0.5, 1.0), key(), context(), (2000,)), "uniform", (0.5, 0.5)).pvalue > 0.001


def test_partners_are_distinct_and_equally_likely():
    draw = jax.jit(jax.vmap(lambda k: jnp.stack(perturbations.others(k, 5, 3))))
    drawn = np.array(draw(jax.random.split(key(), 2400)))
    for i in range(5):
        triples, counts = np.unique(drawn[:, :, i], axis=0, return_counts=True)
        assert set(map(tuple, triples.tolist())) == set(itertools.permutations(set(range(5)) - {i}, 3))
        assert stats.chisquare(counts).pvalue > 0.001


# With particle i at the i-th unit vector, a candidate shows which particles it was made from.
UNIT = np.eye(8)


def test_rand1_combines_three_other_personal_bests():
    for i, mutant in enumerate(np.array(call(parts.Rand1(scale=0.5), key(), swarm(0 * UNIT, best=UNIT), context(8))).T):
        assert mutant[i] == 0
        assert sorted(mutant) == [-0.5, 0, 0, 0, 0, 0, 0.5, 1]


@pytest.mark.parametrize("of", ["bests", "positions"])
def test_c_perturbation(of):
    state = swarm(3 * UNIT, best=UNIT)
    source = UNIT if of == "bests" else 3 * UNIT
    own = call(parts.CPerturbation(of=of, base="own", scale=0.25), key(), state, context(8))
    anyone = call(parts.CPerturbation(of=of, scale=0.25), key(), state, context(8))
    for i in range(8):
        steps = [0.25 * (b - c) for b in source for c in source]
        assert any(np.allclose(own[:, i], source[i] + step) for step in steps)
        assert any(np.allclose(anyone[:, i], a + step) for step in steps for a in source)


def test_c_perturbation_per_coordinate_mixes_particles():
    x = np.tile(np.arange(8.0), (30, 1))
    mixed, whole = (
        call(parts.CPerturbation(partners=p, scale=0.0), key(), swarm(x), context(30))
        for p in ("coordinate", "particle")
    )
    assert (np.ptp(whole, axis=0) == 0).all()
    assert (np.ptp(mixed, axis=0) > 0).all()


def test_m_perturbation_redraws_one_coordinate_in_d():
    x = np.array(call(parts.MPerturbation(), key(), swarm(np.full((5, 4000), 2.0)), context(5)))
    assert stats.binomtest(int((x != 2).sum()), x.size, 1 / 5).pvalue > 0.001
    assert stats.kstest(x[x != 2], "uniform", (0, 10)).pvalue > 0.001


def test_best2_moves_around_gbest():
    steps = np.array(call(parts.Best2(crossover_rate=1.0), key(), swarm(UNIT), context(8))) - UNIT[:, :1]
    assert (steps.sum(axis=0) == 0).all()
    assert set(steps.ravel()) <= {-1, -0.5, 0, 0.5, 1}
    assert np.abs(steps).sum(axis=0).max() == 2


def test_crossover_takes_one_coordinate_at_least():
    ones = jnp.ones((6, 2000))
    assert (jax.jit(perturbations.crossover)(key(), 0.0, ones, 0 * ones).sum(axis=0) == 1).all()
    assert jax.jit(perturbations.crossover)(key(), 0.4, ones, 0 * ones).mean() == pytest.approx(0.5, abs=0.02)


def test_mixed_has_its_three_kinds():
    state, box = swarm(np.random.default_rng(0).normal(size=(40, 200))), context(40)
    changed = [(call(parts.Mixed(s, 0.0), key(), state, box) != state.x).mean() for s in (1.0, 0.0)]
    assert changed == pytest.approx([0.1 + 0.9 / 40, 1], abs=0.015)
    line = swarm(np.arange(2000.0)[None])  # the objective is the position, so the best of four averages a fifth
    assert call(parts.Mixed(0.0, 1.0, 1.0), key(), line, context()).mean() == pytest.approx(400, abs=70)


def test_self_adaptation_is_lognormal_and_capped():
    logs = np.log(jax.jit(strategies.adapt)(key(), jnp.full((4, 20000), 1e-3), context(4)) / 1e-3)
    np.testing.assert_allclose(np.cov(logs), 1 / 8 + np.eye(4) / 4, atol=0.015)
    assert jax.jit(strategies.adapt)(key(), jnp.full((4, 100), 5.0), context(4)).max() == 5


def test_scatter_equals_redrawing_until_inside():
    x = np.array(jax.jit(strategies.scatter)(key(), jnp.ones((1, 3000)), jnp.full((1, 3000), 4.0), context()))
    assert stats.kstest(x[0], stats.truncnorm(-1 / 4, 9 / 4, 1, 4).cdf).pvalue > 0.001


def test_breeding_takes_the_chosen_in_turn():
    x = jnp.arange(1.0, 8)[None]
    parent, children, _ = jax.jit(strategies.breed)(key(), x, 0 * x + 1e-9, jnp.array([4, 1, 6]), context())
    assert parent.tolist() == [4, 1, 6, 4, 1, 6, 4]
    np.testing.assert_allclose(children[0], parent + 1, atol=1e-6)


def test_worst_offenders_and_their_centroid():
    worst = jax.jit(Offenders.of)(points([0, 0, 0], [[1, 5, -1], [2, -1, 0.5], [-1, -1, -1]], x=[[1, 2, 3]]), context())
    assert worst.centroid(9.0).tolist() == [[1.5]]  # the third constraint has no offender
    worst = jax.jit(Offenders.update)(worst, points([0, 0], [[4, np.nan], [3, 9], [1, 9]], x=[[8, 7]]), context())
    assert (worst.x.tolist(), worst.centroid(9.0).tolist()) == ([[2, 8, 8]], [[6]])
