"""The records in states of format 1. They only hold what such a file has, until `Memetic.migrate` converts it."""

from typing import Any

from ...core.tree import Tree
from ...parts import Swarm


class MemeticState(Tree):
    swarm: Swarm
    local: Any
    ledger: Any
    refined: Any
    quartile: Any
    age: Any
    restart: Any  # whether the swarm's positions are fresh ones, not yet evaluated


class Ledger(Tree):
    rate: Any
    credit: Any
    gain: Any
    cost: Any
    searches: Any
    best: Any


class SQPState(Tree):
    phase: Any
    x: Any
    values: Any
    jacobian: Any
    metric: Any
    fresh: Any
    direction: Any
    bend: Any
    length: Any
    curvature: Any
    multipliers: Any
    weights: Any
    slope: Any
    shortfall: Any
    iterations: Any
    tries: Any
