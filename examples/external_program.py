"""Optimises a program that reads one file and writes another, and goes on from where it was killed.

    python examples/external_program.py tank.csv     # stop it by any means, then give the same command again

The program here stands for a real simulator: it sizes a pressure tank, prints six digits, and fails for some inputs.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import jaxswarm as js

SIMULATOR = """
import math
radius, length, wall = map(float, open("input.txt").read().split())
if wall > radius / 12:
    raise SystemExit("the thin-wall model does not hold")
mass = 7850 * wall * (2 * math.pi * radius * length + 4 * math.pi * radius**2)
volume = math.pi * radius**2 * length + 4 / 3 * math.pi * radius**3
open("output.txt", "w").write(f"{mass:.6g} {volume:.6g} {2.5 * radius / wall:.6g}")
"""


def simulate(x: dict[str, float]) -> js.Evaluation:
    """Each call has a folder of its own, so that workers never share a file."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "input.txt").write_text(f"{x['radius']:.17g} {x['length']:.17g} {x['wall']:.17g}")
        done = subprocess.run([sys.executable, "-S", "-c", SIMULATOR], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        mass, volume, stress = map(float, Path(folder, "output.txt").read_text().split())
    return js.Evaluation(mass, inequality=[3 - volume, stress - 140])  # 3 cubic metres, and at most 140 MPa


problem = js.Problem(
    simulate,
    lower={"radius": 0.2, "length": 0.5, "wall": 0.002},
    upper={"radius": 0.7, "length": 8, "wall": 0.04},
    host=True,
    on_error="skip",
    timeout=60,
)

if __name__ == "__main__":
    print(js.solve(problem, evaluations=200, workers=2, journal=sys.argv[1]))
