"""The rules that hold for every model."""

import copy
from dataclasses import replace

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import MODELS, PRETRAINED, gradients, make_model, random_batch
from torch.testing import assert_close
from torch.utils.data import DataLoader

from lightning_njode import (
    Batch,
    Forecaster,
    InputError,
    LastValue,
    NumericalError,
    Schema,
    Stream,
    backtest,
    forecast,
)
from lightning_njode.core.schema import Variable
from lightning_njode.datamodules import TableDataModule
from lightning_njode.models import Chronos, Withholding

QUERIES = torch.linspace(-0.1, 1.5, 9, dtype=torch.float64).expand(4, -1)


@pytest.fixture(params=[*MODELS, *PRETRAINED])
def name(request):
    return request.param


@pytest.fixture
def model(name):
    return make_model(name)


def same(first, second):
    assert_close((first.mean, first.variance), (second.mean, second.variance), atol=2e-5, rtol=1e-4)


def quiet_trainer():
    return lightning.Trainer(
        max_steps=1, accelerator="cpu", logger=False, enable_checkpointing=False, enable_progress_bar=False
    )


def with_changing_context(batch, seed=0):
    return replace(batch, context=torch.rand(4, 7, 2, generator=torch.Generator().manual_seed(seed)))


def test_the_future_changes_nothing(model):
    batch, other = (with_changing_context(random_batch(seed), seed) for seed in (0, 1))
    late = batch.times > 0.5
    changed = replace(
        batch,
        times=batch.times + late * 0.013,
        **{
            key: getattr(other, key).where(late[..., None], getattr(batch, key))
            for key in ("values", "mask", "control", "dose", "context")
        },
    )
    early = QUERIES.clamp(max=0.5)
    same(model.predict(batch, early), model.predict(changed, early))
    assert not torch.allclose(model.predict(batch, QUERIES).mean, model.predict(changed, QUERIES).mean)


def test_an_observation_counts_from_its_own_time(model):
    batch = random_batch()
    batch.mask[:, 3] = True
    moved = replace(batch, values=batch.values.index_add(1, torch.tensor([3]), torch.ones(4, 1, 3)))
    at = batch.times[:, 3:4]
    just_before = at.nextafter(at - 1)
    same(model.predict(batch, just_before), model.predict(moved, just_before))
    assert not torch.allclose(model.predict(batch, at).mean, model.predict(moved, at).mean)


@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize("signal", ["control", "context"])
def test_a_control_or_context_that_changes_at_t_does_not_move_the_forecast_at_t(model, signal, measured):
    batch = random_batch()
    batch.context = batch.context[:, None].repeat(1, 7, 1)
    batch.mask[:, 0], batch.mask[:, 3], batch.dose[:, 3] = True, measured, 0
    batch.control[:, 2:] = 0.5
    changed = replace(batch, **{signal: getattr(batch, signal) + 2.0 * (torch.arange(7) >= 3)[:, None]})
    at = batch.times[:, 2:4]
    same(model.predict(changed, at), model.predict(batch, at))
    later = at[:, 1:] + 0.1
    assert isinstance(model, LastValue | Chronos) or not torch.allclose(
        *(model.predict(b, later).mean for b in (batch, changed))
    )


def test_a_forecast_from_an_origin_is_that_of_the_history_cut_there(model):
    batch = with_changing_context(random_batch())
    targets = batch.ahead(0.4)
    together, wanted = model.predict_from(batch, targets.times, targets.origins), targets.mask.any(-1)
    assert wanted.sum() > 20
    for query in range(0, wanted.shape[1], 3):
        early = (batch.times <= targets.origins[:, query, None])[..., None]
        cut = replace(batch, mask=batch.mask & early, context=batch.context.where(early, torch.nan))
        alone = model.predict(cut, targets.times[:, query, None])
        same(
            together.map(lambda tensor, at=query: tensor[:, at, None])[wanted[:, query]],
            alone[wanted[:, query]],
        )


@pytest.fixture(scope="module")
def clinic():
    """A table with every kind of covariate, and its schema. The weight first changes at the third visit."""
    rng = np.random.default_rng(0)
    columns = ["x0", "weight", "rate", "dose", "offer"]
    table = pd.DataFrame(rng.random((30, 5)), columns=columns)
    table = table.assign(id=np.arange(30) // 5, t=rng.uniform(0.5, 1.5, 30).cumsum().round(2))
    table.loc[1, "weight"] = table.loc[0, "weight"]
    roles = {"context": "weight", "control": "rate", "dose": "dose", "known": "offer"}
    options = {f"{role}_columns": column for role, column in roles.items()}
    data = TableDataModule(table, id_column="id", time_column="t", horizon=5, split="series", **options)
    return table[table["id"] == 0], data.schema


def test_a_backtest_row_is_the_forecast_from_the_table_cut_at_its_origin(name, clinic):
    table, schema = clinic
    model = make_model(name, schema)
    rows = backtest(model, table, origins=2)
    assert rows.groupby("origin").size().tolist() == [4, 2]
    for origin, own in rows.groupby("origin"):
        cut = table.copy()
        cut.loc[cut["t"] > origin, ["x0", "weight"]] = np.nan  # the rest is the plan
        queries = own[["id", "t"]].assign(t=np.nextafter(own["t"], 0))  # a dose follows its row's measurement
        queries["offer"] = table.set_index("t").loc[own["t"], "offer"].to_numpy()
        alone = forecast(model, cut, queries)
        np.testing.assert_allclose(own[["mean", "std"]], alone[["mean", "std"]], rtol=1e-4, atol=2e-5)


def test_training_does_not_see_context_from_after_the_origin(model):
    """Only the first row is an origin: the others are withheld, or hold the one value that is forecast."""
    model.withholding = Withholding(tail=1.0, tail_start=(0.0, 0.0))
    batch = with_changing_context(random_batch())
    batch.mask[:] = False
    batch.mask[:, [0, 3]] = True
    later = replace(batch, context=batch.context + (torch.arange(7) > 0)[:, None])
    losses = []
    for given in (batch, later):
        torch.manual_seed(0)
        losses.append(model.train().loss(given))
    assert_close(*losses)


def test_batch_mates_padding_and_other_queries_change_nothing(model):
    batch = random_batch()
    together = model.predict(batch, QUERIES)
    same(model.predict(batch[2:3], QUERIES[2:3]), together[2:3])

    rows = torch.tensor([0, 1, 1, 2, 3, 4, 5, 6, 6, 6])
    padded = replace(
        batch, **{key: getattr(batch, key)[:, rows] for key in ("times", "values", "mask", "control", "dose")}
    )
    padded.times[:, 2], padded.times[:, 9] = batch.times[:, 1:3].mean(1), 50.0
    padded.mask[:, [2, 8, 9]], padded.control[:, [2, 8, 9]], padded.dose[:, [2, 8, 9]] = False, torch.nan, 0
    same(model.predict(padded, QUERIES), together)
    assert_close(model.loss(padded), model.loss(batch))

    some = [7, 2, 2]
    same(model.predict(batch, QUERIES[:, some]), together.map(lambda tensor: tensor[:, some]))


def test_masked_entries_change_no_output_and_no_gradient(model):
    batch = random_batch()
    poisoned = replace(batch, values=batch.values.where(batch.mask, torch.nan))
    same(model.predict(poisoned, QUERIES), model.predict(batch, QUERIES))
    expected = gradients(model, batch)
    assert isinstance(model, Chronos) or any(gradient.any() for gradient in expected.values())
    assert_close(gradients(model, poisoned), expected)


def test_series_may_be_empty_single_or_start_partly_observed(name):
    model, batch = make_model(name, Schema.plain(3)), random_batch(covariates=False)
    batch.mask[0], batch.mask[1, 1:], batch.mask[1:, 0] = False, False, torch.tensor([True, False, False])
    for part in (batch, batch[:1], batch[1:2]):
        result = model.predict(part, QUERIES[: len(part)])
        assert result.mean.shape == (len(part), 9, 3) and result.mean.isfinite().all()
        assert result.variance is None or (result.variance > 0).all()
        assert model.loss(part).isfinite()
    assert all(gradient.isfinite().all() for gradient in gradients(model, batch).values())
    no_rows = Batch(batch.times[:, :0], batch.values[:, :0], batch.mask[:, :0])
    same(model.predict(no_rows, QUERIES)[:1], model.predict(batch, QUERIES)[:1])


def test_without_covariates_batch_mates_change_nothing_either(name):
    model, batch = make_model(name, Schema.plain(3)), random_batch(covariates=False)
    same(model.predict(batch[2:3], QUERIES[2:3]), model.predict(batch, QUERIES)[2:3])


def test_late_times_keep_their_precision(model):
    batch, shift = random_batch(), 1.7e9  # float32 would round these to two minutes
    same(
        model.predict(replace(batch, times=batch.times + shift), QUERIES + shift),
        model.predict(batch, QUERIES),
    )


def test_a_checkpoint_alone_forecasts(name, tmp_path):
    channels = tuple(Variable(label, center=0.3, scale=2.0) for label in ("x0", "b", "c"))
    model = make_model(name, replace(Schema.plain(3, 1, 1, 2), channels=channels, time_unit=2.0))
    trainer = quiet_trainer()
    trainer.fit(model.train(), DataLoader([random_batch()], batch_size=None))
    trainer.save_checkpoint(tmp_path / "model.ckpt")
    assert torch.load(tmp_path / "model.ckpt", weights_only=True)["lightning_njode"]["format"] == 4
    loaded = Forecaster.load_from_checkpoint(tmp_path / "model.ckpt")
    assert type(loaded) is type(model) and loaded.schema == model.schema and loaded.dtype == torch.float32
    same(loaded.predict(random_batch(), QUERIES), model.eval().predict(random_batch(), QUERIES))


def test_tensors_follow_the_inputs_device_and_dtype(model):
    batch, queries = random_batch(), QUERIES.clone()
    expected = model.predict(batch, queries)
    assert expected.mean.dtype == torch.float32
    doubled, wide = copy.deepcopy(model).double(), replace(batch, values=batch.values.double())
    with torch.device("meta"):  # any tensor made without the input's device lands here and fails
        result = doubled.predict(wide, queries)
        loss = doubled.train().loss(wide)
        model.train().loss(batch)
    assert result.mean.dtype == loss.dtype == torch.float64
    same(result.map(torch.Tensor.float), expected)


def test_a_non_finite_loss_stops_training(model):
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.fill_(torch.nan)
    with pytest.raises(NumericalError, match="Lower"):
        quiet_trainer().fit(model.train(), DataLoader([random_batch()], batch_size=None))


def test_streaming_equals_the_batch_result_with_constant_memory(model):
    batch = random_batch()[:1]
    stream, sizes = Stream(model, dict(zip(("c0", "c1"), batch.context[0].tolist(), strict=True))), set()
    for row, time in enumerate(batch.times[0].tolist()):
        given = torch.cat([batch.values.where(batch.mask, torch.nan), batch.control, batch.dose], -1)[0, row]
        stream.update(time, dict(zip(("x0", "x1", "x2", "u0", "d0"), given.tolist(), strict=True)))
        so_far = replace(
            batch,
            **{
                key: getattr(batch, key)[:, : row + 1]
                for key in ("times", "values", "mask", "control", "dose")
            },
        )
        expected = model.predict(so_far, torch.tensor([[time, time + 0.33]], dtype=torch.float64))
        got = stream.predict([time, time + 0.33])
        if row:  # the latest row waits, in case it is replaced
            past = torch.utils._pytree.tree_leaves(stream._pasts.settled.nest)
            sizes.add(sum(leaf.numel() for leaf in past))
        assert got["mean"].tolist() == pytest.approx(expected.mean.flatten().tolist(), abs=2e-5, rel=1e-4)
        if expected.variance is not None:
            assert (got["std"] ** 2).tolist() == pytest.approx(
                expected.variance.flatten().tolist(), abs=2e-5, rel=1e-4
            )
    assert len(sizes) == 1


def test_an_absurd_query_is_refused_or_needs_no_steps(model):
    far = torch.full((4, 1), 1e9, dtype=torch.float64)
    if model.step_size is None:
        assert model.predict(random_batch(), far).mean.isfinite().all()
    else:
        with pytest.raises(InputError, match="steps; the limit is"):
            model.predict(random_batch(), far)
