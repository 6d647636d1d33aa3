"""Table defaults against the optimal filter: python -m benchmarks.kalman_table [CONFIG]

A noisy, partly observed linear SDE is written to CSV with dates and values near 10,000. Exits 1 if the
test MSE is more than 15 % above that of the Kalman filter that knows the true parameters.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import expm, solve_continuous_lyapunov

from lightning_njode import fit
from lightning_njode.datamodules import TableDataModule

DRIFT = np.array([[-0.10, 0.25, 0.0], [-0.25, -0.10, 0.1], [0.0, 0.0, -0.03]])  # per day; the third is hidden
STATIONARY = solve_continuous_lyapunov(DRIFT, -(100.0**2) * np.diag([0.3, 0.3, 0.2]))
LEVEL, NOISE = 1e4, 60.0


def simulate(series: int = 2000, rows: int = 25) -> pd.DataFrame:
    """The table, with the Kalman filter's squared errors one step ahead as two further columns."""
    rng, parts = np.random.default_rng(0), []
    x = rng.multivariate_normal(np.zeros(3), STATIONARY, series)[..., None]
    mean, covariance = np.zeros_like(x), np.tile(STATIONARY, (series, 1, 1))
    minutes = rng.integers(500_000, size=series)
    for row in range(rows):
        gaps = 1 + rng.exponential(2 * 1440, series).astype(int)
        minutes, step = minutes + gaps, expm(DRIFT * gaps[:, None, None] / 1440)
        added = STATIONARY - step @ STATIONARY @ step.mT
        x = step @ x + np.linalg.cholesky(added) @ rng.normal(size=x.shape)
        mean, covariance = step @ mean, step @ covariance @ step.mT + added
        seen = np.array([[1, 1], [1, 0], [0, 1]], bool)[rng.integers(3, size=series)]
        y = np.where(seen, x[:, :2, 0] + NOISE * rng.normal(size=(series, 2)), np.nan)
        columns = np.c_[LEVEL + y, (y - mean[:, :2, 0]) ** 2 if row else y * np.nan]
        dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(minutes, unit="min")
        parts.append(
            pd.DataFrame(columns, columns=["a", "b", "error_a", "error_b"]).assign(
                id=range(series), date=dates
            )
        )
        for i in range(2):
            gain = (
                seen[:, i, None, None]
                * covariance[:, :, i, None]
                / (covariance[:, i, i] + NOISE**2)[:, None, None]
            )
            mean = mean + gain * np.nan_to_num(y[:, i] - mean[:, i, 0])[:, None, None]
            covariance = covariance - gain @ covariance[:, i, None]
    return pd.concat(parts)


def main() -> None:
    table = simulate()
    with tempfile.TemporaryDirectory() as folder:
        table[["id", "date", "a", "b"]].to_csv(Path(folder, "table.csv"), index=False)
        data, start = (
            TableDataModule(Path(folder, "table.csv"), id_column="id", time_column="date"),
            time.perf_counter(),
        )
        quiet = {"trainer.default_root_dir": folder, "trainer.enable_progress_bar": False}
        results = fit(sys.argv[1:] or "table/pdnjode", data, quiet).results
    tested = data.table.ids["id"][data.splits["test"].static["ids"].numpy()].astype(int)
    kalman = np.nanmean(table[table["id"].isin(tested)][["error_a", "error_b"]])
    ratio = results["test/mse"] / kalman
    print(
        f"\nKalman filter MSE {kalman:.0f}; ours is {ratio:.3f} times that, after {time.perf_counter() - start:.0f} s"
    )
    sys.exit(int(ratio > 1.15))


if __name__ == "__main__":
    main()
