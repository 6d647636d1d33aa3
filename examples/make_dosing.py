"""Write dosing.csv, a made-up drug study in NONMEM's layout, and plan.csv, a new patient with a planned regimen."""

import numpy as np
import pandas as pd

from lightning_njode.files import write_csv

COLUMNS = ["ID", "TIME", "AMT", "RATE", "ADDL", "II", "DV", "WT"]


def level(time: float, doses: list[dict[str, float]], volume: float, decay: float) -> float:
    """One compartment. A tablet is absorbed at the rate 1 per hour, and an infusion goes straight in."""
    total = 0.0
    for dose in doses:
        since = (time - dose["TIME"] - dose.get("II", 0) * np.arange(dose.get("ADDL", 0) + 1)).clip(min=0)
        if "RATE" in dose:
            running = since.clip(max=dose["AMT"] / dose["RATE"])
            total += (dose["RATE"] / decay * np.expm1(decay * running) * np.exp(-decay * since)).sum()
        else:
            total += (dose["AMT"] / (1 - decay) * (np.exp(-decay * since) - np.exp(-since))).sum()
    return total / volume


def patient(
    number: int, doses: list[dict[str, float]], samples: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    weight = int(rng.integers(50, 100))
    volume, decay = 0.5 * weight * rng.lognormal(0, 0.15), 0.08 * rng.lognormal(0, 0.15)
    levels = [
        {"TIME": t, "DV": round(level(t, doses, volume, decay) * rng.lognormal(0, 0.06), 2)} for t in samples
    ]
    rows = pd.DataFrame([*levels, *doses], columns=COLUMNS).assign(ID=number, WT=weight)
    return rows.sort_values("TIME", kind="stable").convert_dtypes()


def make_study(patients: int = 100, seed: int = 0) -> pd.DataFrame:
    """Each patient gets a loading infusion and then tablets, and is sampled ten times in four days."""
    rng, records = np.random.default_rng(seed), []
    for number in range(1, patients + 1):
        interval = rng.choice([8, 12, 24])
        loading = {"TIME": 0, "AMT": rng.choice([200, 300, 400]), "RATE": 100}
        tablets = {"TIME": 12, "AMT": rng.choice([100, 200, 300]), "II": interval, "ADDL": 60 // interval}
        samples = np.r_[0, rng.uniform(0.5, 6), rng.uniform(6, 96, 8)]
        records.append(patient(number, [loading, tablets], samples.round(1), rng))
    return pd.concat(records, ignore_index=True)


def make_plan() -> pd.DataFrame:
    """Levels before and after the loading infusion, and six tablets that are still to come."""
    doses = [{"TIME": 0.0, "AMT": 300, "RATE": 100}, {"TIME": 12, "AMT": 200, "II": 12, "ADDL": 5}]
    return patient(901, doses, np.array([0, 4, 10]), np.random.default_rng(901))


if __name__ == "__main__":
    write_csv("dosing.csv", make_study())
    write_csv("plan.csv", make_plan())
