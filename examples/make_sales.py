"""Write sales.csv: made-up shops of very different size, with a weekly pattern, offers and missing days."""

import sys

import numpy as np
import pandas as pd

from lightning_njode.files import write_csv


def make_sales(stores: int = 12, days: int = 365, seed: int = 0) -> pd.DataFrame:
    rng, dates, parts = np.random.default_rng(seed), pd.date_range("2025-01-01", periods=days), []
    for store in range(stores):
        week = np.array([0, -0.1, -0.1, 0, 0.2, 0.5, -0.4]) + 0.1 * rng.normal(size=7)
        level, offer = rng.uniform(3, 8) + (0.01 * rng.normal(size=days)).cumsum(), rng.random(days) < 0.1
        sales = np.exp(level + week[dates.day_of_week] + 0.3 * offer + 0.06 * rng.normal(size=days)).round()
        part = pd.DataFrame(
            {"store": f"s{store:02}", "date": dates, "offer": offer.astype(int), "sales": sales}
        )
        parts.append(part[rng.random(days) < 0.9])
    return pd.concat(parts, ignore_index=True)


if __name__ == "__main__":
    write_csv(sys.argv[1] if len(sys.argv) > 1 else "sales.csv", make_sales())
