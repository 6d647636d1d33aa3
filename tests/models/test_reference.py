"""Against outputs of the authors' code (FlorianKrach/PD-NJODE at f30ea36) for random weights."""

import json

import numpy as np
import pytest
import torch
from helpers import ROOT
from torch.testing import assert_close

from lightning_njode import NJODE, PDNJODE, Batch
from lightning_njode.models.njode.options import Objective, Signature


def load_case(name, **options):
    case = json.loads((ROOT / "tests/reference" / f"{name}.json").read_text())
    channels, hidden = case["channels"], case["hidden_size"]
    model = PDNJODE(
        input_size=channels,
        hidden_size=hidden,
        width=6,
        objective=Objective(form=case["objective"]),
        **{key: case[key] for key in ("recurrent", "signature_level", "masked", "step_size")},
        **options,
    )
    for role in ("field", "jump", "readout"):
        network = getattr(model.cell, role)
        for index, (layer, stored) in enumerate(zip(network.layers, case[role], strict=True)):
            weight = torch.tensor(stored["weight"])
            if role == "field" and index == 0:  # the authors put tau before t - tau
                at = channels + hidden
                weight[:, [at, at + 1]] = weight[:, [at + 1, at]]
            layer.weight.data, layer.bias.data = weight[:, : layer.in_features], torch.tensor(stored["bias"])
            if index == 0 and network.known is not None:
                network.known.weight.data = weight[:, layer.in_features :]
    length = max(len(series["times"]) for series in case["series"])
    times = [s["times"] + s["times"][-1:] * (length - len(s["times"])) for s in case["series"]]
    values = [s["values"] + [[None] * channels] * (length - len(s["times"])) for s in case["series"]]
    values = torch.tensor(np.array(values, dtype=np.float32))
    return model.eval(), Batch(torch.tensor(times, dtype=torch.float64), values, ~values.isnan()), case


@pytest.mark.parametrize("name", ["njode", "njode_masked", "pdnjode", "pdnjode_masked"])
@pytest.mark.parametrize(
    "options", [{"fast": False}, {"fast": True}, {"signature": Signature(backend="iisignature")}], ids=str
)
def test_predictions_and_loss_match(name, options):
    if "signature" in options:
        pytest.importorskip("iisignature", reason="iisignature is not installed; it needs a C++ compiler")
    model, batch, case = load_case(name, **options)
    forecast = model.predict(batch, torch.tensor(case["query_times"], dtype=torch.float64))
    assert_close(forecast.mean, torch.tensor(case["predictions"]), atol=1e-5, rtol=0)
    assert model.loss(batch).item() == pytest.approx(case["loss"], abs=1e-5)


def test_published_parameter_counts():
    models = {
        10_071: NJODE(input_size=1, hidden_size=10),
        10_925: NJODE(input_size=5, hidden_size=10, masked=True),
        201_691: PDNJODE(input_size=41, hidden_size=50, depth=1, masked=True, signature_level=2),
    }
    assert [sum(p.numel() for p in model.parameters()) for model in models.values()] == list(models)
