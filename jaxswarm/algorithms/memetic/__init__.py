"""The default solver. Start with `method.py`, which joins the other files:

- `evolution.py` is the evolution strategy (MA-ES), which searches globally beside the swarm;
- `restarts.py` decides when the swarm starts afresh;
- `starts.py` chooses where each local search starts;
- `neighbours.py` is the local search over integer variables;
- `allocation.py` divides the budget between the global and the local search;
- `layout.py` puts the points of both in one batch, and `chunks.py` keeps that batch narrow on large problems;
- `cycle.py` lets a wide batch of runs change phase together;
- `ranks.py` and `integers.py` hold small helpers.
"""

from .method import Memetic

__all__ = ["Memetic"]
