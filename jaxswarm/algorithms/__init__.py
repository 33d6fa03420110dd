"""The algorithms, each assembled from `jaxswarm.parts`."""

from .base import Algorithm
from .comparators import DE, DEPSO, SRES
from .global_worst import GlobalWorst
from .l_shade import LSHADE
from .ma_es import MAES
from .memetic import Memetic
from .peso import PESO
from .peso_plus import PESOPlus
from .pso import PSO
from .pso_epc import PSOEPC
from .registry import get_algorithm, list_algorithms
from .srpso import SRPSO

__all__ = [
    "DE",
    "DEPSO",
    "LSHADE",
    "MAES",
    "PESO",
    "PSO",
    "PSOEPC",
    "SRES",
    "SRPSO",
    "Algorithm",
    "GlobalWorst",
    "Memetic",
    "PESOPlus",
    "get_algorithm",
    "list_algorithms",
]
