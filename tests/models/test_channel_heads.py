"""The default model on a large table of many channels, where each channel gets a head."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import quick_fit
from torch.testing import assert_close

from lightning_njode import Schema, Stream, forecast
from lightning_njode.core import Variable
from lightning_njode.datamodules import TableDataModule
from lightning_njode.models import AnchoredEnsemble
from lightning_njode.models.anchored.components.neural import channel_heads

NAMES = ["lead", "follower", "other"]


def panel(count, seed):
    """`follower` is the size of the last `lead`, which no linear forecast can use."""
    rng, rows = np.random.default_rng(seed), 12
    lead, other = rng.normal(size=(2, count, rows))
    follower = np.abs(np.roll(lead, 1, 1)) + 0.1 * rng.normal(size=lead.shape)
    other[rng.random(other.shape) < 0.6] = np.nan
    columns = {name: x.ravel() for name, x in zip(NAMES, (lead, follower, other), strict=True)}
    return pd.DataFrame({"id": np.arange(count).repeat(rows), "time": np.tile(range(rows), count)} | columns)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    data = TableDataModule(panel(600, 0), id_column="id", time_column="time", horizon=1, split="series")
    options = {"trainer.max_epochs": 6, "trainer.max_steps": -1, "model.effort": 2, "model.pairs": 128}
    options |= {"trainer.limit_train_batches": 1.0, "model.optimization.lr": 0.01}
    options |= {"model.tuning": {"modes.head_channels": 3, "modes.head_values": 0}}
    return quick_fit("table/auto", tmp_path_factory.mktemp("runs"), options, data)


@pytest.mark.parametrize(("channels", "size", "members"), [(20, 20_000, 3), (20, 1000, 7), (4, 10**6, 7)])
def test_the_tables_shape_decides(channels, size, members):
    schema = Schema(tuple(Variable(f"x{i}", size=size) for i in range(channels)))
    networks = AnchoredEnsemble(width=4).bind(schema).stack.networks.members
    assert [isinstance(own, channel_heads.ChannelNetwork) for own in networks] == [members == 3] * members


def test_a_head_hears_the_other_channels(run):
    new = panel(300, 1)
    said = forecast(run.model, new[new["time"] < 11], horizon=1).query("variable == 'follower'")
    truth = new.loc[new["time"] == 11, "follower"].to_numpy()
    assert np.mean((said["mean"] - truth) ** 2) < 0.4 * truth.var()
    assert "a head for each" in run.model._choices()


def test_a_checkpoint_keeps_its_heads_whatever_its_shape_would_get(run):
    history = panel(3, 2)
    pd.testing.assert_frame_equal(
        forecast(run.folder / "best.ckpt", history, horizon=1), forecast(run.model, history, horizon=1)
    )


def test_a_stream_forecasts_the_same(run):
    history, stream = panel(1, 3), Stream(run.model)
    for row in history.to_dict("records"):
        stream.update(row["time"], {name: row[name] for name in NAMES})
    columns = ["mean", "std"]
    expected = forecast(run.model, history, horizon=1)[columns]
    np.testing.assert_allclose(stream.predict([12])[columns], expected, rtol=1e-4)


def test_training_on_the_measured_entries_alone_gives_their_outputs(run):
    data = TableDataModule(panel(30, 4), id_column="id", time_column="time", horizon=1, split="series")
    data.setup("fit")
    batch, stack = data.splits["train"][range(5)], run.model.stack
    pairs = run.model._summarise(batch).pairs(batch.times + 1, batch.times, batch.mask.any(-1))
    inputs, network = stack.preparation(pairs).inputs, stack.networks.averaged[0]
    channel, pair = (torch.rand(3, len(pairs), generator=torch.Generator().manual_seed(0)) < 0.3).nonzero().T
    assert_close(list(network(inputs, (channel, pair))), [own[pair, channel] for own in network(inputs)])
