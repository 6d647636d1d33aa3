"""`table/nesde` against the optimal filter: python -m benchmarks.linear_systems [SEED ...]

Each seed draws a stable linear system of two to four dimensions, which oscillates if the seed is odd. Some of its
coordinates are seen, with noise and at irregular times, and it may have a control. Exits 1 if a test MSE is more than
5 % above that of the Kalman filter that knows the true parameters, or a fit takes more than a minute of CPU time.
"""

import logging
import sys
import tempfile
import time
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, expm, solve_continuous_lyapunov

from benchmarks.run import markdown
from lightning_njode import fit
from lightning_njode.datamodules import TableDataModule

SERIES, ROWS = 600, 20


def draw_drift(rng: np.random.Generator, size: int, oscillates: bool) -> np.ndarray:
    """In units of the mean gap: decay over 1 to 30 gaps, or over 3 to 50 with a period of 2.5 to 30."""
    pairs = rng.integers(1, size // 2 + 1) if oscillates else 0
    damping, frequency = 1 / np.geomspace(3, 50, 99), 2 * np.pi / np.geomspace(2.5, 30, 99)
    turns = [
        rng.choice(frequency) * np.array([[0, 1], [-1, 0]]) - rng.choice(damping) * np.eye(2)
        for _ in range(pairs)
    ]
    blocks = block_diag(*turns, np.diag(-1 / rng.choice(np.geomspace(1, 30, 99), size - 2 * pairs)))
    basis = np.linalg.qr(rng.normal(size=(size, size))).Q @ (
        np.eye(size) + 0.4 * np.triu(rng.normal(size=(size, size)), 1)
    )
    return basis @ blocks @ np.linalg.inv(basis)


def simulate(seed: int) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """The table, the Kalman filter's squared errors one step ahead on the same rows, and the eigenvalues."""
    rng, size = np.random.default_rng(seed), 2 + seed // 2 % 3
    drift, seen, controlled = (
        draw_drift(rng, size, seed % 2 == 1),
        rng.integers(1, size + 1),
        rng.random() < 0.5,
    )
    stationary = solve_continuous_lyapunov(drift, -np.diag(rng.uniform(0.3, 1, size) ** 2))
    noise, push = rng.uniform(0.05, 0.3) * np.diag(stationary) ** 0.5, controlled * rng.normal(size=(size, 1))
    x = rng.multivariate_normal(np.zeros(size), stationary, SERIES)[..., None]
    mean, covariance = np.zeros_like(x), np.tile(stationary, (SERIES, 1, 1))
    clock, control, parts, errors = np.zeros(SERIES), np.zeros(SERIES), [], []
    for row in range(ROWS):
        gaps = 0.01 + rng.exponential(size=SERIES)
        clock, step = clock + gaps, expm(drift * gaps[:, None, None])
        pushed = np.linalg.solve(drift, (step - np.eye(size)) @ push) * control[:, None, None]
        added = stationary - step @ stationary @ step.mT
        x = step @ x + pushed + np.linalg.cholesky(added) @ rng.normal(size=x.shape)
        mean, covariance = step @ mean + pushed, step @ covariance @ step.mT + added
        chance = rng.random((SERIES, seen))
        y = x[:, :seen, 0] + noise[:seen] * rng.normal(size=chance.shape)
        y[(chance > 0.7) & (chance > chance.min(1, keepdims=True))] = np.nan
        control = np.where(rng.random(SERIES) < 0.3, rng.normal(size=SERIES), control)
        errors.append(pd.DataFrame((y - mean[:, :seen, 0]) ** 2 if row else y * np.nan))
        known = {"id": range(SERIES), "time": 7 * clock} | ({"u": control} if controlled else {})
        parts.append(pd.DataFrame(50 + y).add_prefix("y").assign(**known))
        for i in range(seen):
            variance = covariance[:, i, i] + noise[i] ** 2
            gain = covariance[:, :, i, None] * (~np.isnan(y[:, i]) / variance)[:, None, None]
            mean = mean + gain * np.nan_to_num(y[:, i] - mean[:, i, 0])[:, None, None]
            covariance = covariance - gain @ covariance[:, i, None]
    return pd.concat(parts), pd.concat(errors), np.linalg.eigvals(drift)


def measure(seed: int) -> tuple[list[Any], bool]:
    table, errors, eigenvalues = simulate(seed)
    control, start = "u" if "u" in table else None, time.process_time()
    data = TableDataModule(table, id_column="id", time_column="time", control_columns=control)
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"trainer.default_root_dir": folder, "trainer.enable_progress_bar": False}
        results = fit("table/nesde", data, quiet).results
    seconds = time.process_time() - start
    tested = data.table.ids["id"][data.splits["test"].static["ids"].numpy()].astype(int)
    kalman = np.nanmean(errors[table["id"].isin(tested).to_numpy()])
    ours, last = (results[name] / kalman for name in ("test/mse", "test/last_value_mse"))
    system = [
        seed,
        len(eigenvalues),
        int((eigenvalues.imag > 0).sum()),
        errors.shape[1],
        "yes" if control else "no",
    ]
    return [*system, f"{ours:.3f}", f"{last:.2f}", round(seconds)], ours <= 1.05 and seconds < 60


def main() -> None:
    logging.disable(logging.WARNING)
    rows, met = zip(*map(measure, map(int, sys.argv[1:] or range(12))), strict=True)
    header = [
        "Seed",
        "Dimensions",
        "Pairs",
        "Seen",
        "Control",
        "MSE / Kalman",
        "Last value / Kalman",
        "CPU seconds",
    ]
    print(markdown(header, list(rows)))
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
