"""Every model, callback and config for tables on a real GPU: pytest -m gpu"""

import pandas as pd
import pytest
import torch
from helpers import MODELS, OUTCOME_ROLES, gradients, make_model, needs_weights, quick_fit, random_batch
from torch.testing import assert_close

from benchmarks.gpu import FITTED
from examples.make_pumps import make_pumps
from examples.make_sales import make_sales
from lightning_njode import Forecaster, classify, forecast, impute, risk
from lightning_njode.datamodules import TableDataModule

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")]
DEVICE = "cuda"


@pytest.mark.parametrize("name", MODELS)
def test_gradients_equal_the_cpus(name):
    model, batch = make_model(name), random_batch()
    expected = gradients(model, batch)
    found = {key: own.cpu() for key, own in gradients(model.to(DEVICE), batch.to(DEVICE)).items()}
    assert_close(found, expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("name", [*FITTED, "best", "chronos", "impute", *OUTCOME_ROLES])
def test_what_a_gpu_has_trained_answers_as_on_a_cpu(name, tmp_path):
    if name in ("best", "chronos"):
        needs_weights("amazon/chronos-2")
    table, roles = make_sales(stores=3, days=120), {"id_column": "store", "time_column": "date"}
    roles |= {"known_columns": "offer", "horizon": "7d"}
    if name in OUTCOME_ROLES:
        table, roles = make_pumps(40), OUTCOME_ROLES[name]
    options = {"trainer.accelerator": DEVICE, "trainer.devices": 1}
    run = quick_fit(f"table/{name}", tmp_path, options, TableDataModule(table, **roles))
    assert run.model.trainer.strategy.root_device.type == DEVICE
    ask = {"classify": classify, "risk": risk, "impute": impute}.get(name, forecast)
    model = Forecaster.load_from_checkpoint(run.folder / "best.ckpt", map_location="cpu")
    expected = ask(model, table)
    pd.testing.assert_frame_equal(ask(model.to(DEVICE), table), expected, rtol=2e-2)
