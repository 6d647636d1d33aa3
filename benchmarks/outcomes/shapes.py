"""Classes that differ in shape, and the cycles that jet engines have left."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.training import trained
from lightning_njode import classify, time_to_event

KEYS, CAP = {"id_column": "id", "time_column": "time"}, 125


def published_parts(folder: Path, name: str, kept: float = 1.0) -> list[pd.DataFrame]:
    table = pd.read_csv(folder / f"outcomes/{name}.csv.gz", dtype={"id": str, "label": str})
    table = table[np.random.default_rng(0).random(len(table)) < kept]
    return [table[table["part"] == part].drop(columns="part") for part in ("train", "test")]


def classes(folder: Path) -> bool:
    """With all rows, and with a random half of them."""
    scores = pd.DataFrame(
        index=["GunPoint", "ArrowHead", "JapaneseVowels"], columns=["commonest", 1.0, 0.5], dtype=float
    )
    for name in scores.index:
        for kept in (0.5, 1.0):
            train, test = published_parts(folder, name, kept)
            said = classify(trained("table/classify", train, label_column="label", **KEYS)[0], test)
            chosen = said.loc[said.groupby("id")["probability"].idxmax()].set_index("id")["class"].astype(str)
            truth = test.groupby("id")["label"].first()
            scores.loc[name, kept] = (chosen[truth.index] == truth).mean()
        scores.loc[name, "commonest"] = truth.value_counts(normalize=True).max()
    scores.loc["mean"] = scores.mean()
    print(scores.round(3).to_string())
    return scores.loc["mean", 1.0] >= 0.93 and scores.loc["mean", 0.5] >= 0.92


def life(folder: Path) -> bool:
    train, test = published_parts(folder, "turbofan")
    roles = {"event_column": "failed", "event_time_column": "fails_at", "horizon": CAP}
    model = trained("table/risk", train.assign(failed=1), **KEYS, **roles)[0]
    said = time_to_event(model, test.drop(columns="fails_at")).set_index("id")
    left = (test["fails_at"] - test["time"]).groupby(test["id"]).min().clip(upper=CAP)[said.index]
    rmse, coverage = (
        ((said["mean"] - left) ** 2).mean() ** 0.5,
        left.between(said["lower"], said["upper"]).mean(),
    )
    print(f"RMSE {rmse:.2f}, the best constant's {left.std(ddof=0):.1f}, coverage {coverage:.2f}")
    return rmse <= 11.5 and coverage >= 0.85
