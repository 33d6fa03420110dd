"""The problem, its variables, and calling the user's functions.

Names load on first use, so that a worker process can call a host function without waiting for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .definition import Problem, model_of
    from .model import Model

__all__ = ["Model", "Problem", "model_of"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(".definition", __name__), name)
