"""What every other layer stands on: pytrees, points, a run's state, random keys, compiling, checks of input."""
