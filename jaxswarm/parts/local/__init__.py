"""The local search: sequential quadratic programming (SQP) from function values alone.

The *outputs* of a problem are its objective, its inequalities and its equalities, in that order.

- `sqp` leads a search through its phases, and `state` holds what it remembers.
- `scaling` gives the variables' scales and the outputs' limits.
- `noise` estimates the noise in each output, and `differences` gives the Jacobian by finite differences.
- `bfgs` approximates the Hessian of the Lagrangian.
- `subproblem` sets up the quadratic programme, which `qp` solves with the help of `dual_basis` or `gram_basis`.
- `warm_start` begins a large programme from the last one's active set.
- `line_search` looks for a better point along the programme's solution.
"""

from .base import Refinement
from .sqp import SQP

__all__ = ["SQP", "Refinement"]
