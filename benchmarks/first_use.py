"""Fit and forecast one short series with an empty compiler cache, and again: python -m benchmarks.first_use"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.run import markdown

WORK = """
import numpy as np, pandas as pd
from lightning_njode import fit, forecast
from lightning_njode.datamodules import TableDataModule

days = pd.date_range("2024-01-01", periods=120)
sales = 50 + 5 * (days.dayofweek >= 5) + np.random.default_rng(0).normal(size=120).cumsum()
table = pd.DataFrame({"day": days, "sales": sales})
model = fit("table/auto", TableDataModule(table, time_column="day", horizon="14d")).model
forecast(model, table, horizon="14d", step="1d")
"""


def seconds(folder: Path) -> float:
    env, start = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}, time.perf_counter()
    subprocess.run([sys.executable, "-c", WORK], cwd=folder, env=env, check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        rows = [[name, f"{seconds(Path(scratch)):.1f}"] for name in ("Empty", "Filled")]
    print(markdown(["Cache", "Seconds on the clock"], rows))


if __name__ == "__main__":
    main()
