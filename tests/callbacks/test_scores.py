"""The scores that a run reports."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lightning_njode.cli import main


def test_reported_scores_are_those_of_the_written_predictions(trained_recurrent, visits, tmp_path):
    main(
        [
            "predict",
            "--ckpt_path",
            str(trained_recurrent.folder / "best.ckpt"),
            f"--trainer.default_root_dir={tmp_path}",
        ]
    )
    rows = pd.read_csv(next(tmp_path.iterdir()) / "predictions.csv")
    table = pd.read_csv(visits["data.path"]).melt(["patient", "date"]).dropna()
    table["last"] = table.groupby(["patient", "variable"])["value"].shift()
    rows = rows.merge(table, validate="one_to_one")
    means = {channel.name: channel.mean for channel in trained_recurrent.model.schema.channels}
    assert (rows["observed"] == rows["value"]).all()
    expected = {
        "test/mse": np.mean((rows["mean"] - rows["value"]) ** 2),
        "test/last_value_mse": np.mean(
            (rows["last"].fillna(rows["variable"].map(means)) - rows["value"]) ** 2
        ),
        "test/nll": -stats.norm(rows["mean"], rows["std"]).logpdf(rows["value"]).mean(),
        "test/coverage_90": rows["value"].between(rows["lower"], rows["upper"]).mean(),
    }
    assert {key: trained_recurrent.results[key] for key in expected} == pytest.approx(expected, rel=1e-5)
