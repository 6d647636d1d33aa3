"""Forecasts of columns that are never fed in."""

import numpy as np
import pandas as pd
import pytest
from helpers import quick_fit

from lightning_njode import InputError, Streams, forecast
from lightning_njode.datamodules import TableDataModule


@pytest.mark.parametrize("config", ["table/pdnjode", "table/pdnjode_recurrent"])
def test_a_history_need_not_have_the_output_columns(config, tmp_path, unrendered):
    table = pd.DataFrame({"id": np.arange(20).repeat(12), "t": np.tile(np.arange(12), 20)})
    table["x"] = np.random.default_rng(0).normal(size=len(table))
    table["y"] = 2 * table["x"]
    data = TableDataModule(table, id_column="id", time_column="t", output_columns="y", horizon=1)
    model = quick_fit(config, tmp_path, data=data).model
    expected = forecast(model, table)
    inputs, folder = table.drop(columns="y"), tmp_path / "folder"
    folder.mkdir()
    inputs.to_csv(folder / "a.csv", index=False)
    streams = Streams(model)
    streams.update(inputs)
    for said in (*(forecast(model, own) for own in (inputs, folder / "a.csv", folder)), streams.forecast()):
        np.testing.assert_allclose(
            said.astype({"id": int}).sort_values(["id", "variable"])["mean"], expected["mean"], atol=1e-4
        )
    with pytest.raises(InputError, match="no column 'x'"):
        forecast(model, table.drop(columns="x"))
