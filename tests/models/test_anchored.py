"""The anchored model's parts against direct calculations, and what its ensemble may see."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import make_model, quick_fit, random_batch
from lightning import Trainer
from torch.testing import assert_close

from examples.make_sales import make_sales
from examples.make_visits import make_visits
from lightning_njode import Batch, Forecaster, Schema, Stream, forecast
from lightning_njode.callbacks import ForecastError
from lightning_njode.core import Season, Variable
from lightning_njode.datamodules import TableDataModule
from lightning_njode.features import Covariates, Running
from lightning_njode.models import AnchoredEnsemble, AnchoredPDNJODE, Inputs, Objective, Optimization
from lightning_njode.models.anchored.components.neural.loss import _losses
from lightning_njode.models.anchored.components.neural.network import NetworkOutputs, with_spread
from lightning_njode.models.anchored.components.ridge_solver import solve
from lightning_njode.models.anchored.config import Config
from lightning_njode.models.anchored.output.description import describe
from lightning_njode.models.anchored.training.pairs import _sampled
from lightning_njode.models.smoother.profiles import Profile
from lightning_njode.models.stacking.folds import Folds, make_folds
from lightning_njode.numerics.distributions import SCORES


def test_a_profile_holds_the_faded_sum_of_each_bin():
    batch, season = random_batch(rows=30), Season(0.6, 4)
    profile = Profile(
        Running(None), season, (2.0,), batch.times, batch.values[..., None].double(), batch.mask
    )
    for series, slot, phase in ((0, 30, 0), (1, 17, 3), (3, 9, 2)):
        totals, _ = profile.read(
            (torch.tensor(series), torch.tensor(slot)), torch.tensor(0.15 * phase).double()
        )
        for channel in range(3):
            own = batch.mask[series, :slot, channel] & (
                (batch.times[series, :slot] / 0.15).round() % 4 == phase
            )
            times, values = batch.times[series, :slot][own], batch.values[series, :slot, channel][own]
            expected = (values * ((times - times[-1:]) / 1.2).exp()).sum()
            assert totals[channel].item() == pytest.approx(expected.item(), abs=1e-6)


def test_relative_errors_tell_noise_from_a_random_walk():
    """White noise steps by sqrt(2) deviations. A walk lies 1 / sqrt(1 - 0.75^2) steps from its mean of four."""
    noise = torch.randn(200, 300, 1, generator=torch.Generator().manual_seed(0))
    values, times = torch.cat([noise, noise.cumsum(1)], -1), torch.arange(300.0).double().expand(200, -1)
    model = AnchoredPDNJODE().bind(Schema((Variable("noise"), Variable("walk"))))
    summaries = model._summarise(Batch(times, values, torch.ones_like(values, dtype=torch.bool)))
    pairs = summaries.pairs(times[:, -1:] + 1, times[:, -1:], torch.ones(200, 1, dtype=torch.bool))
    _, mean_of_4, mean_of_all = pairs.volatility.named("relative error").mean(0).exp().T
    assert mean_of_all[0].item() == pytest.approx(0.5**0.5, rel=0.05)
    assert mean_of_4[1].item() == pytest.approx((1 - 0.75**2) ** -0.5, rel=0.05)


@pytest.mark.parametrize(
    ("field", "name", "seen"),
    [
        ("volatility", "relative error", False),
        ("ahead_terms", "seasonal difference", False),
        ("volatility", "own scale", True),
        ("ahead_terms", "seasonal simple", True),
    ],
)
def test_the_networks_see_nothing_of_what_is_withheld(field, name, seen):
    model = AnchoredPDNJODE().bind(Schema((Variable("a"), Variable("b")), seasons=(Season(7.0, 7),)))
    batch, preparation = random_batch(channels=2, covariates=False), model.stack.preparation
    pairs = model._summarise(batch).pairs(batch.times + 1, batch.times, batch.mask.any(-1))
    preparation.standardiser.withhold("seasonal difference", "relative error")
    other = pairs.map(torch.clone)
    getattr(other, field).values[..., getattr(other, field).positions(name)] = 2.0
    first, second = (
        torch.cat([own.inputs.origin, own.inputs.later, own.inputs.terms.flatten(1)], 1)
        for own in map(preparation, (pairs, other))
    )
    assert torch.equal(first, second) != seen


def test_reservoirs_follow_the_closed_form():
    batch = random_batch(series=1).map(lambda x: x.double() if x.is_floating_point() else x)
    batch.control[:], batch.dose[:] = torch.nan, 0
    batch.control[0, 1], batch.control[0, 3], batch.dose[0, 2] = 2.0, 0.0, 5.0
    covariates = Covariates(Running(None), batch, (0.1, 3.0))
    left = (-(4 - batch.times[0, 1:4, None]) / covariates.scales).exp()
    assert_close(
        covariates.planned_at(torch.tensor([[4.0]]).double())[0, 0, :10],
        torch.cat([2 * (left[2] - left[0]), 5 * left[1]]),
    )


def test_ridge_finds_a_signal_and_shrinks_noise():
    x, noise = torch.randn(2000, 6, generator=torch.Generator().manual_seed(0)).split([5, 1], 1)
    learns, ones, true = (
        torch.arange(2000)[:, None] < 1500,
        torch.ones(2000),
        torch.tensor([2.0, -1, 0, 0, 0.5]),
    )
    signal, nothing = (
        solve(x, y, Folds(learns, ~learns), ones, ones, torch.zeros(5, 1), 0, Config().ridge)[:, 0]
        for y in (x @ true + noise[:, 0] / 10, noise[:, 0])
    )
    assert_close(signal, true, atol=0.02, rtol=0)
    assert nothing.norm() < 0.8 * torch.linalg.lstsq(x[:1500], noise[:1500]).solution.norm()


@pytest.mark.parametrize("by_time", [False, True])
def test_checked_members_learn_from_neither_their_fold_nor_the_test_set(by_time):
    ids, times = torch.arange(400) // 20, (torch.arange(400) % 20).double()
    parts = torch.bucketize(times if by_time else ids, torch.tensor([13, 16]))
    folds = make_folds(parts, ids, times, 4, 2, by_time)
    learns, checks = folds.learns, folds.checks
    assert checks.any(0).tolist() == [True] * 4 + [False] * 2 and learns[:, 4:].all()
    assert not (learns & checks).any() and not (learns | checks)[parts == 2, :4].any()
    for learnt, checked in zip(learns.T[:4], checks.T, strict=False):
        assert (
            times[learnt].max() < times[checked].min()
            if by_time
            else not torch.isin(ids[learnt], ids[checked]).any()
        )


@pytest.mark.parametrize("name", ["anchored", "pdnjode"])
def test_seasons_and_known_values_stream_as_they_forecast(name):
    extra = {
        "known": (Variable("k"),),
        "lifts": ((1.0, 2.0, 0.0),),
        "seasons": (Season(3.0, 3), Season(7.0, 30)),
    }
    model, rng = make_model(name, replace(Schema.plain(3), time_unit=5.0, **extra)), np.random.default_rng(0)
    values = np.where(rng.random((25, 4)) < 0.7, rng.normal(size=(25, 4)), np.nan)
    history = pd.DataFrame(values, columns=["x0", "x1", "x2", "k"]).assign(id=0, time=rng.random(25).cumsum())
    stream = Stream(model)
    for row in history.drop(columns="id").to_dict("records"):
        stream.update(row.pop("time"), row)
    queries = pd.DataFrame({"id": 0, "time": [15.0, 16.2], "k": [1.0, -1.0]})
    streamed = stream.predict(queries["time"], known={"k": queries["k"]})
    pd.testing.assert_frame_equal(streamed, forecast(model, history, queries).drop(columns="id"), rtol=1e-4)
    assert not np.allclose(stream.predict(queries["time"])["mean"], streamed["mean"])


SALES = {"id_column": "store", "time_column": "date", "known_columns": "offer", "horizon": "7d"}
QUIET = {"accelerator": "cpu"} | dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar"), False
)


@pytest.fixture(scope="module")
def sales():
    return make_sales(stores=3, days=100)


def fit_ensemble(table, root):
    options = {"model.members": 4, "trainer.gradient_clip_val": 0.0}
    return quick_fit("table/auto", root, options, TableDataModule(table, **SALES))


@pytest.fixture(scope="module")
def ensemble(sales, tmp_path_factory):
    return fit_ensemble(sales, tmp_path_factory.mktemp("ensemble"))


@pytest.mark.parametrize(
    ("blend", "words"),
    [
        ({"nets": [0.3], "ridge": [0.7], "trees": [0.001]}, "of 0.70 for ridge and 0.30 for nets."),
        ({"a filter": [1.0, 0.5]}, "of 0.75 for a filter, on average over the channels."),
        ({"nets": [0.0]}, "falls back on simple forecasts."),
    ],
)
def test_the_description_names_the_components_in_use(blend, words):
    weights = {name: torch.tensor(own) for name, own in blend.items()}
    assert describe(weights, Schema.plain(len(next(iter(blend.values()))))).endswith(words)


def test_fit_says_what_its_best_checkpoint_chose(sales, tmp_path, capsys):
    run = quick_fit("table/pdnjode", tmp_path, data=TableDataModule(sales, **SALES))
    printed = capsys.readouterr().out
    stored = torch.load(run.folder / "best.ckpt")["state_dict"]["stack.calibration.weights.ridge"]
    assert f"{stored.mean():.2f} for the ridge regression" in printed
    assert "repeat every 7d" in printed


def test_only_the_final_members_learn_from_the_test_rows(sales, ensemble, tmp_path, caplog):
    late = sales["date"] >= sales["date"].max() - pd.Timedelta("5D")
    other = fit_ensemble(sales.assign(sales=sales["sales"] * np.where(late, 2, 1)), tmp_path)
    assert "test/trained_on" not in other.results and "own training rows" not in caplog.text
    assert ensemble.results["val/mse"] == pytest.approx(other.results["val/mse"], rel=0.02)
    ours, theirs = (run.model.components["ridge"].coefficients for run in (ensemble, other))
    checked, final = (ours - theirs).split(2, -1)
    assert checked.abs().max() < 1e-4 < 1e-2 < final.abs().max()

    trainer = Trainer(callbacks=ForecastError(), **QUIET)
    (whole,) = trainer.test(ensemble.model, TableDataModule(sales, **SALES, split="test"), verbose=False)
    assert whole["test/trained_on"] == 1


@pytest.mark.parametrize(("stage", "key", "unseen_by"), [("validate", "val/mse", 1), ("test", "test/mse", 2)])
def test_a_held_out_set_is_scored_by_the_members_that_have_not_seen_it(
    sales, ensemble, stage, key, unseen_by
):
    def score_with_spoilt(members):
        model = Forecaster.load_from_checkpoint(ensemble.folder / "best.ckpt")
        model.components["ridge"].coefficients[..., members] += 0.05
        evaluate = getattr(Trainer(callbacks=ForecastError(), **QUIET), stage)
        return evaluate(model, TableDataModule(sales, **SALES), verbose=False)[0][key]

    assert score_with_spoilt(slice(unseen_by, None)) == pytest.approx(ensemble.results[key], rel=1e-6)
    assert score_with_spoilt(unseen_by - 1) != pytest.approx(ensemble.results[key], rel=1e-3)


def test_a_late_covariate_of_the_test_rows_is_forecast_but_not_scored(tmp_path):
    rows = np.arange(200)
    offer = (rows > 175) & (rows % 3 == 0)
    table = pd.DataFrame(
        {"t": rows, "offer": 1 * offer, "y": 50 * offer + np.random.default_rng(0).normal(size=200)}
    )
    run = quick_fit(
        "table/pdnjode",
        tmp_path,
        data=TableDataModule(table, time_column="t", known_columns="offer", horizon=2),
    )
    result = forecast(run.model, table, pd.DataFrame({"t": [200, 201], "offer": [0, 1]}))
    assert result["mean"].tolist() == pytest.approx([0, 50], abs=5)
    assert run.results["test/mse"] > 500  # a quarter of the test rows are missed by 50


@pytest.mark.slow
def test_fine_tuning_remembers_the_rows_of_the_first_fit(tmp_path):
    model, shares = AnchoredEnsemble(members=2, width=4, fast=False), []
    for table_seed, split_seed in ((0, 0), (0, 1), (1, 0)):
        data = TableDataModule(
            make_visits(20, table_seed), id_column="patient", time_column="date", seed=split_seed
        )
        trainer = Trainer(max_steps=1, callbacks=[ForecastError()], **QUIET)
        trainer.fit(model, data)
        trainer.save_checkpoint(tmp_path / "model.ckpt")
        model = Forecaster.load_from_checkpoint(tmp_path / "model.ckpt")
        shares.append(trainer.test(model, data, verbose=False)[0].get("test/trained_on", 0))
    assert shares == [0, 1, 0]


def test_the_direct_fit_comes_before_any_loader(sales):
    class Watchful(TableDataModule):
        def train_dataloader(self):
            assert self.trainer.lightning_module.fitted
            return super().train_dataloader()

    model = AnchoredPDNJODE(width=4, fast=False, optimization=Optimization(schedule="one_cycle"))
    Trainer(max_steps=1, limit_val_batches=0, **QUIET).fit(model, Watchful(sales, **SALES))
    assert model.components["ridge"].coefficients.any()


def test_options_without_effect_are_refused():
    with pytest.raises(TypeError, match="objective"):
        AnchoredPDNJODE(objective=Objective(relative=True))
    with pytest.raises(ValueError, match=r"inputs\.clip does not apply"):
        AnchoredPDNJODE(inputs=Inputs(clip=3))


def test_the_first_of_many_leads_is_not_rare_among_the_training_pairs():
    times = torch.arange(300.0).double()[None]
    batch = Batch(times, torch.ones(1, 300, 1), torch.ones(1, 300, 1, dtype=torch.bool))
    for horizon, share in ((10, 0.1), (100, 0.3)):
        targets = batch.ahead(horizon, batch.origins())
        chosen = _sampled(targets, 800, False, torch.Generator().manual_seed(0), Config().pairs)
        leads = (targets.times - targets.measured_until)[chosen]
        assert (leads < 1.5).float().mean() == pytest.approx(share, abs=0.05)


def test_a_relative_loss_does_not_depend_on_the_size_of_the_errors():
    def loss(size, relative):
        errors = size * torch.linspace(-2, 2, 9)[:, None]
        log_scales = torch.full((9, 1, 2), np.log(size))
        outputs = NetworkOutputs(0 * errors, log_scales, size * torch.tensor(SCORES).expand(9, 1, -1))
        return float(_losses(outputs, errors, torch.ones(9, 1), Config().networks, relative).sum())

    assert loss(30.0, relative=True) == pytest.approx(loss(10.0, relative=True), rel=0.01)
    assert loss(30.0, relative=False) > 3 * loss(10.0, relative=False)


@pytest.mark.parametrize("relative", [False, True])
def test_a_scale_that_has_run_away_is_pulled_back_without_overflow(relative):
    def pull(log_scale):
        log_scales, one = torch.full((1, 1, 2), log_scale, requires_grad=True), torch.ones(1, 1)
        outputs = with_spread(0 * one, log_scales, torch.zeros(1, 1, len(SCORES)))
        loss = _losses(outputs, one, one, Config().networks, relative).sum()
        loss.backward()
        assert loss.isfinite() and log_scales.grad.isfinite().all()
        return float(log_scales.grad.sum())

    assert pull(7.0) == pytest.approx(np.exp(2) * pull(5.0), rel=0.01)
    assert pull(200.0) > pull(7.0)


def test_the_second_of_two_checked_members_learns_from_most_series():
    ids = torch.arange(400) // 10
    folds = make_folds((ids >= 36).long(), ids, torch.zeros(400).double(), 2, 1, by_time=False)
    assert folds.learns[:, 1].float().mean() > 0.7 and folds.checks[:, 1].any()


def test_a_subclass_that_changes_resume_changes_predict():
    class Shifted(AnchoredPDNJODE):
        def resume(self, batch, times, past=None):
            forecast, past = super().resume(batch, times, past)
            return replace(forecast, mean=forecast.mean + 1), past

    model, batch = Shifted(width=4, fast=False).bind(Schema.plain(3)).eval(), random_batch(covariates=False)
    times = batch.times[:, -1:] + 0.1
    assert_close(model.predict(batch, times).mean, model.predict_from(batch, times, times).mean + 1)
