"""The shifts and matrices of CEC 2017's problems: drawn from an instance's number, or read from the organisers'."""

import os
from pathlib import Path
from typing import Any

import numpy as np

Instance = tuple[np.ndarray, ...]
"""The shift, and then each matrix."""

_SHIFT_RANGES = {4: 5, 5: 5, 6: 10, 7: 10, 8: 10, 9: 10, 11: 10}  # either way, as in the official files; else 50


def matrices_of(number: int) -> dict[str, float]:
    """A problem's matrices: how each one's file name starts, and its condition number."""
    if number == 5:
        return {"M1_5": 3.0, "M2_5": 5.0}
    return {f"M_{number}": 3.0} if number == 2 or number > 20 else {}


def draw(number: int, dimension: int, instance: int) -> Instance:
    """Data like the official: a uniform shift, and matrices that turn, stretch and turn again."""
    random = np.random.RandomState([2017, number, instance])  # NumPy never changes this generator's stream
    reach = _SHIFT_RANGES.get(number, 50)
    shift = random.uniform(-reach, reach, dimension)
    matrices = [_matrix(random, dimension, condition) for condition in matrices_of(number).values()]
    return tuple(each.round(8) for each in (shift, *matrices))  # without the last bits, which vary between machines


def _matrix(random: np.random.RandomState, dimension: int, condition: float) -> np.ndarray:
    def orthogonal() -> np.ndarray:
        q, r = np.linalg.qr(random.standard_normal((dimension, dimension)))
        return q * np.sign(np.diag(r))

    shares = random.uniform(size=dimension)
    stretches = condition ** ((shares - shares.min()) / np.ptp(shares))
    return (orthogonal() * stretches) @ orthogonal()


def read(number: int, dimension: int, data: Any) -> Instance:
    """The official data, from the organisers' folder inputData or the one that holds it."""
    if not isinstance(data, str | os.PathLike):
        raise TypeError(f"data must be the path of the organisers' folder inputData, not {data!r}.")
    folder = Path(data).expanduser()
    if not folder.is_dir():
        found = "is a file" if folder.exists() else "does not exist"
        raise ValueError(f"data must name the organisers' folder inputData, but {folder} {found}.")
    if (folder / "inputData").is_dir():
        folder /= "inputData"
    path = folder / f"shift_data_{number}.txt"
    shift = _numbers(path)
    if len(shift) < dimension:
        raise ValueError(f"{path} holds a shift for {len(shift)} variables, but dimension is {dimension}.")
    return shift[:dimension], *(_read_matrix(folder, stem, dimension) for stem in matrices_of(number))


def _read_matrix(folder: Path, stem: str, dimension: int) -> np.ndarray:
    path = folder / f"{stem}_D{dimension}.txt"
    endings = (each.stem.rpartition("_D")[2] for each in folder.glob(f"{stem}_D*.txt"))
    sizes = sorted(int(ending) for ending in endings if ending.isdecimal())
    if sizes and dimension not in sizes:
        raise ValueError(
            f"{folder} has no {path.name}: its matrices are for dimension {', '.join(map(str, sizes))}. "
            "Without data, an instance is drawn in any dimension."
        )
    numbers = _numbers(path)
    if len(numbers) != dimension**2:
        raise ValueError(f"{path} must hold {dimension} x {dimension} numbers, but holds {len(numbers)}.")
    matrix = numbers.reshape(dimension, dimension)
    if np.linalg.matrix_rank(matrix) < dimension:
        raise ValueError(f"{path} holds a singular matrix, so it is not the organisers' file.")
    return matrix


def _numbers(path: Path) -> np.ndarray:
    if not path.is_file():
        raise ValueError(f"{path.parent} has no {path.name}. data must name the organisers' folder inputData.")
    try:
        numbers = np.array(path.read_text("utf-8-sig").split(), float)
    except ValueError as error:
        raise ValueError(f"{path} must be plain text with only numbers and spaces: {error}.") from None
    if not np.isfinite(numbers).all():
        raise ValueError(f"{path} holds a number that is not finite.")
    return numbers
