"""The default solver. `method.py` joins the swarm to the local search; the other files hold one rule each."""

from .method import Memetic

__all__ = ["Memetic"]
