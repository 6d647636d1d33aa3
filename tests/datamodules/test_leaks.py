"""Nothing that a DataModule fits or feeds in comes from held-out or later rows."""

from dataclasses import replace

import hard_tables
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import write_order_book

from lightning_njode.datamodules import (
    MimicDosingDataModule,
    MocapDataModule,
    OrderBookDataModule,
    PhysioNetDataModule,
    SyntheticDataModule,
    TableDataModule,
)
from lightning_njode.datamodules.synthetic import BlackScholes

ROLES = {
    "context_columns": "weight",
    "known_columns": "offer",
    "control_columns": "rate",
    "dose_columns": "dose",
}
COLUMNS = ["y", *ROLES.values()]


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NJODE_CACHE", str(tmp_path / "cache"))


def daily_table(series=10, days=120):
    table = pd.DataFrame(1 + np.random.default_rng(0).random((series * days, 5)), columns=COLUMNS)
    dates = pd.date_range("2024-01-01", periods=days)
    return table.assign(id=np.arange(series).repeat(days), date=np.tile(dates, series))


def read(table, **options):
    return TableDataModule(table, id_column="id", time_column="date", **ROLES | options)


def scored_values(loader):
    targets = [batch.scored() for batch in loader]
    return set(torch.cat([part.values[part.mask] for part in targets]).tolist())


@pytest.mark.parametrize("split", ["series", "time"])
def test_the_whole_schema_comes_from_the_training_rows(split):
    """That is the scaling of every role, the known columns' effects, the seasons and what counts as an outlier."""
    table = daily_table()
    first = read(table, split=split)
    held_out = ~table["y"].isin(first.splits["train"].column("values").flatten().tolist())
    assert 0.25 < held_out.mean() < 0.45
    table.loc[held_out, COLUMNS] *= 3
    table.loc[held_out & (table["date"].dt.day_of_week == 5), "y"] += 6
    schemas = [data.schema for data in (first, read(table, split=split))]
    if split == "time":  # where values that share a time bear each other out
        schemas = [replace(own, screen=replace(own.screen, occasions=())) for own in schemas]
    assert schemas[0] == schemas[1]


@pytest.mark.parametrize(("end", "doubted"), [("2024-12-31", 1), ("2025-06-30", 0)])
def test_no_test_value_bears_out_an_earlier_one(end, doubted):
    """The second Christmas is in the test set of the shorter table, and in the validation set of the longer."""
    table = hard_tables.shops().query(f"shop == 's0' and date <= '{end}' and date.dt.month != 11")
    data = TableDataModule(table, time_column="date", value_columns="sales")
    data.setup()
    assert len(data.table.outliers()) == doubted


@pytest.mark.parametrize("split", ["series", "time"])
def test_no_value_is_scored_by_two_loaders(split):
    data = read(daily_table(), split=split)
    sets = [scored_values(getattr(data, f"{name}_dataloader")()) for name in ("train", "val", "test")]
    assert sum(map(len, sets)) == len(set.union(*sets)) == 10 * 119


def test_context_that_is_first_given_late_does_not_reach_back():
    table = daily_table().assign(weight=lambda rows: rows["id"].where(rows["date"] >= "2024-01-04"))
    context = read(table, split="test").splits["test"][[7]].context
    np.testing.assert_array_equal(context.flatten()[:5], [np.nan, np.nan, np.nan, 7, 7])


def synthetic(_):
    return SyntheticDataModule(BlackScholes(), train_size=8, val_size=8, test_size=8, standardize=True)


def mocap(folder):
    arrays = np.random.default_rng(0).normal(size=(3, 2, 8, 4))
    np.savez(folder / "walks.npz", **dict(zip(("train", "validation", "test"), arrays, strict=True)))
    return MocapDataModule(str(folder))


def physionet(folder):
    for number in range(20):
        record = folder / f"set-{'ab'[number % 2]}" / f"{100 + number}.txt"
        record.parent.mkdir(exist_ok=True)
        record.write_text(f"Time,Parameter,Value\n01:00,HR,{60 + number**2}\n47:00,HR,{70 + number}\n")
    return PhysioNetDataModule(str(folder))


def order_book(folder):
    return OrderBookDataModule(str(write_order_book(folder)))


@pytest.mark.parametrize("make", [synthetic, mocap, physionet, order_book])
def test_a_bundled_data_set_is_centred_on_its_training_set(make, tmp_path):
    data = make(tmp_path)
    values, mask = (data.splits["train"].column(name) for name in ("values", "mask"))
    channel = int(mask.sum(0).argmax())
    own, variable = values[mask[:, channel], channel].double(), data.schema.channels[channel]
    assert variable.center == pytest.approx(own.mean().item(), abs=2e-3 * own.std().item())


def test_synthetic_sets_share_no_path():
    sets = [set(split.column("values").flatten().tolist()) for split in synthetic(None).splits.values()]
    assert all(len(sets[0] & other) == 1 for other in sets[1:])  # all paths start at one value


def test_order_book_labels_do_not_depend_on_the_test_windows(tmp_path):
    class Volatile(OrderBookDataModule):
        def updates(self):
            times, table, names = super().updates()
            late = (np.arange(len(table)) - 0.85 * len(table)).clip(min=0)
            return times, table + late[:, None], names

    path = str(write_order_book(tmp_path))
    calm, volatile = (kind(path).splits for kind in (OrderBookDataModule, Volatile))
    assert torch.equal(calm["train"].static["label"], volatile["train"].static["label"])
    assert not torch.equal(calm["test"].static["label"], volatile["test"].static["label"])


def test_a_mimic_lab_value_is_not_context_before_it_is_taken(tmp_path):
    def at(*hours):
        return pd.Timestamp("2153-03-01") + pd.to_timedelta(hours, unit="h")

    infusion = {
        "itemid": 225798,
        "starttime": at(2),
        "endtime": at(3),
        "ordercategoryname": "08-Antibiotics (IV)",
    }
    amount = {"amount": 1000, "amountuom": "mg", "rate": None, "rateuom": None, "patientweight": 80}
    tables = {
        "hosp/patients": {"gender": ["F"], "anchor_age": 60, "anchor_year": 2150},
        "hosp/admissions": {"admittime": at(0)},
        "hosp/prescriptions": {"starttime": at(1), "drug": "Vancomycin", "route": "IV"}
        | {"dose_val_rx": "1000", "dose_unit_rx": "mg"},
        "hosp/labevents": {
            "itemid": [51009, 50912, 51009],
            "charttime": at(9, 11, 20),
            "valuenum": [9, 2, 8],
        },
        "icu/inputevents": infusion | amount | {"stay_id": 1},
    }
    for name, columns in tables.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        pd.DataFrame(columns).assign(subject_id=1, hadm_id=1).to_csv(tmp_path / f"{name}.csv", index=False)
    course = MimicDosingDataModule(str(tmp_path), drug="vancomycin").source()
    assert course.dropna(subset="creatinine")["hours"].min() == 12  # the end of the four hours that hold it
