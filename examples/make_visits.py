"""Write visits.csv: made-up patients with two noisy measurements at irregular visits."""

import sys

import numpy as np
import pandas as pd

from lightning_njode.files import write_csv


def make_visits(patients: int = 300, seed: int = 0) -> pd.DataFrame:
    """Both measurements follow one hidden state, which relaxes towards the patient's own level."""
    rng, rows = np.random.default_rng(seed), []
    for patient in range(patients):
        level, date = rng.normal(), pd.Timestamp("2025-01-01") + pd.Timedelta(days=int(rng.integers(60)))
        state = level + 2
        for days in rng.geometric(1 / 7, rng.integers(8, 20)):
            kept = np.exp(-days / 30)
            state = level + kept * (state - level) + 0.5 * np.sqrt(1 - kept**2) * rng.normal()
            date += pd.Timedelta(days=int(days))
            glucose = round(110 + 15 * state + 5 * rng.normal()) if rng.random() < 0.6 else None
            rows.append((f"p{patient:03}", date, round(125 + 8 * state + 4 * rng.normal()), glucose))
    return pd.DataFrame(rows, columns=["patient", "date", "pressure", "glucose"]).astype({"glucose": "Int64"})


if __name__ == "__main__":
    write_csv(sys.argv[1] if len(sys.argv) > 1 else "visits.csv", make_visits())
