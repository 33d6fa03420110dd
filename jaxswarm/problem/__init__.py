"""The problem, its variables, and calling the user's functions."""

from .definition import Problem, model_of
from .model import Model

__all__ = ["Model", "Problem", "model_of"]
