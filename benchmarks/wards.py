"""PhysioNet 2012's hourly protocol, given to `table/auto` as a plain table.

python -m benchmarks.wards --data FOLDER [--stays N]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.training import trained
from lightning_njode import forecast
from lightning_njode.core import Batch, Targets
from lightning_njode.datamodules import PhysioNetDataModule

KEYS = ["stay", "hour"]


def cells(rows: Batch | Targets, ids: np.ndarray, names: list[str]) -> pd.DataFrame:
    """A row for each measurement. The protocol's times are shares of 48 hours."""
    series, row, channel = rows.mask.numpy().nonzero()
    hours = np.rint(48 * rows.times.numpy()[series, row])
    values = rows.values.numpy()[series, row, channel]
    return pd.DataFrame(
        {"stay": ids[series], "hour": hours, "variable": np.array(names)[channel], "value": values}
    )


def wide(measurements: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    table = measurements.pivot(index=KEYS, columns="variable", values="value")
    return table.reindex(columns=names).rename_axis(columns=None).reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--stays", type=int, help="Use only so many of each set, for a trial run.")
    options = parser.parse_args()
    schema, splits = PhysioNetDataModule(str(options.data / "physionet2012"), protocol="hourly").load()
    names = schema.names["channels"]
    batches = {name: own[range(len(own))[: options.stays]] for name, own in splits.items()}
    known = {name: cells(batch, batch.ids.numpy(), names) for name, batch in batches.items()}
    wanted = cells(batches["test"].targets, batches["test"].ids.numpy(), names)

    table = wide(pd.concat([known["train"], known["val"]]), names)
    model, seconds = trained("table/auto", table, id_column="stay", time_column="hour", horizon=3)
    said = forecast(model, wide(known["test"], names), wanted[KEYS].drop_duplicates())
    last = known["test"].groupby(["stay", "variable"])["value"].last().rename("last")
    rows = wanted.merge(said, "left").join(last, on=["stay", "variable"]).fillna({"last": 0})
    ours, naive = (np.mean(np.square((rows[name] - rows["value"]).to_numpy())) for name in ("mean", "last"))
    print(
        f"MSE {ours:.3f}, and {naive:.3f} for the last value, on {len(rows):,} values. {seconds:.0f} CPU seconds."
    )


if __name__ == "__main__":
    main()
