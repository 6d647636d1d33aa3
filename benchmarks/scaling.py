"""How `table/auto` gains from more series and from more time: python -m benchmarks.scaling

The series follow a nonlinear autoregression, so its conditional mean is known. Each model forecasts the last value of
the same new series. Exits 1 unless the error falls with each larger table, and with each larger `model.effort`.
"""

import contextlib
import logging
import sys
import tempfile
import time
from itertools import pairwise

import numpy as np
import pandas as pd

from benchmarks.run import markdown
from lightning_njode import fit, forecast
from lightning_njode.datamodules import TableDataModule

ROWS, NOISE, NEW_SERIES = 40, 0.5, 20_000
SIZES, EFFORTS = (25, 250, 2500), (0.25, 1, 3)  # the efforts are tried on the largest table


def next_mean(last: np.ndarray, before: np.ndarray) -> np.ndarray:
    return 0.6 * last + np.sin(2 * before) - 0.4 * np.tanh(last * before)


def simulate(count: int, seed: int) -> np.ndarray:
    """[series, rows]."""
    x = NOISE * np.random.default_rng(seed).normal(size=(count, ROWS))
    for row in range(2, ROWS):
        x[:, row] += next_mean(x[:, row - 1], x[:, row - 2])
    return x


def as_table(x: np.ndarray) -> pd.DataFrame:
    series, row = np.indices(x.shape).reshape(2, -1)
    return pd.DataFrame({"id": series, "time": row, "x": x.ravel()})


def measure(count: int, effort: float, new: np.ndarray) -> tuple[float, float]:
    """The MSE over that of the conditional mean, and the CPU seconds of the fit."""
    data = TableDataModule(as_table(simulate(count, 0)), id_column="id", time_column="time", horizon=1)
    start = time.process_time()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        options = {"trainer.default_root_dir": folder, "trainer.enable_progress_bar": False}
        model = fit("table/auto", data, options | {"model.effort": effort}).model
    seconds = time.process_time() - start
    said = forecast(model, as_table(new[:, :-1]), horizon=1)["mean"].to_numpy()
    return relative_error(said, new), seconds


def relative_error(said: np.ndarray, new: np.ndarray) -> float:
    best = next_mean(new[:, -2], new[:, -3])
    return float(np.mean((said - new[:, -1]) ** 2) / np.mean((best - new[:, -1]) ** 2))


def main() -> None:
    logging.disable(logging.WARNING)
    new = simulate(NEW_SERIES, 1)
    by_size, by_effort = [(count, 1) for count in SIZES], [(SIZES[-1], effort) for effort in EFFORTS]
    results = {run: measure(*run, new) for run in sorted({*by_size, *by_effort})}
    rows = [
        [f"{count * ROWS:,}", effort, f"{error:.3f}", round(seconds)]
        for (count, effort), (error, seconds) in results.items()
    ]
    print(markdown(["Rows", "`model.effort`", "MSE / the best possible", "CPU seconds"], rows))
    print(f"The last value has {relative_error(new[:, -2], new):.2f}.")
    steps = [*pairwise(by_size), *pairwise(by_effort)]
    sys.exit(not all(results[more][0] < results[less][0] for less, more in steps))


if __name__ == "__main__":
    main()
