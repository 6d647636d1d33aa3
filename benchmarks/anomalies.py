"""Alarms on real files of the Numenta Anomaly Benchmark: python -m benchmarks.anomalies --data FOLDER

A model learns from each file's first 15 %, or 750 rows at most, and the alarms get NAB's standard score: 0 for none,
and 100 for one at the start of each labelled window and no other. Published scores are at each detector's best
threshold. This one's constants were chosen on every second file, so the score of the others is given too.
"""

import argparse
import logging
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.training import trained
from lightning_njode import anomalies

FALSE_ALARM = 0.11


def tally(rows: pd.DataFrame, alarms: np.ndarray, first: int) -> dict[str, float]:
    """An alarm earns less the later it is in its window. A false one costs less just after a window."""
    spans = (
        pd.Series(np.arange(len(rows)))
        .groupby(rows["window"].to_numpy())
        .agg(["min", "max"])
        .drop(0, errors="ignore")
    )
    spans, alarms = spans[spans["max"] >= first], alarms[alarms >= first]
    earned, costs = [], np.full(len(alarms), FALSE_ALARM)
    for start, end in spans.to_numpy():
        inside = alarms[(alarms >= start) & (alarms <= end)]
        earned += [
            1 + np.tanh(2.5 * (end + 1 - place) / (end + 1 - start)) / np.tanh(2.5) for place in inside[:1]
        ]
        later = alarms >= start
        costs[later] = FALSE_ALARM * np.tanh(2.5 * (alarms[later] - end).clip(min=0) / (end - start))
    ordinary = int((rows["window"][first:] == 0).sum())
    return {
        "points": sum(earned) - costs.sum(),
        "windows": len(spans),
        "found": len(earned),
        "false": (costs > 0).sum(),
        "ordinary": ordinary,
    }


def summed(files: list[tuple[pd.DataFrame, np.ndarray, int]], threshold: float) -> pd.Series:
    sums = pd.DataFrame(
        tally(rows, np.flatnonzero(scores >= threshold), first) for rows, scores, first in files
    ).sum()
    sums["score"] = 50 * sums["points"] / sums["windows"]
    return sums


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    logging.disable(logging.WARNING)
    files = []
    for _, rows in pd.read_csv(parser.parse_args().data / "nab.csv.gz", parse_dates=["time"]).groupby("id"):
        table, first = rows[["time", "value"]].drop_duplicates("time"), min(int(0.15 * len(rows)), 750)
        model = trained("table/auto", table[table["time"] < rows["time"].iloc[first]], time_column="time")[0]
        scores = rows["time"].map(anomalies(model, table).set_index("time")["score"]).fillna(0).to_numpy()
        files.append((rows, scores, first))
    for name, own in {"all files": files, "those not tuned on": files[1::2]}.items():
        thresholds = np.unique(np.concatenate([scores[scores > 0.9] for _, scores, _ in own]))
        best, sums = max(summed(own, threshold)["score"] for threshold in thresholds), summed(own, 1)
        print(
            f"{name}: {best:.1f} at the best threshold. At the default {sums['score']:.1f}, {sums['found']:.0f} of "
            f"{sums['windows']:.0f} windows, and a false alarm in {sums['ordinary'] / sums['false']:,.0f} values"
        )


if __name__ == "__main__":
    main()
