"""The parts of the model of classes and events, each against a plain computation of the same thing."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import random_batch
from scipy import integrate, stats
from torch.testing import assert_close

from lightning_njode import Batch, InputError, Schema
from lightning_njode.core import Outcome, Ragged, SeriesSet, Variable
from lightning_njode.models import OutcomeModel
from lightning_njode.models.outcomes.likelihood import Classes, Hazards
from lightning_njode.models.outcomes.normal_scores import NormalScores
from lightning_njode.models.outcomes.summaries import CHANNEL_SUMMARIES, Scales, Summaries
from lightning_njode.models.outcomes.training.censoring import Censoring
from lightning_njode.models.outcomes.training.landmarks import Ages, Landmarks, draw_landmarks
from lightning_njode.models.outcomes.training.regression import Regression
from lightning_njode.models.stacking.folds import Folds

TIMES = torch.linspace(-0.1, 1.5, 9, dtype=torch.float64).expand(4, -1)
LEADS = torch.tensor([0.3, 2.0]).double().expand(4, 9, -1)


@pytest.fixture(params=["classify", "risk"])
def model(request):
    torch.manual_seed(0)
    outcome = Outcome(("a", "b", "c"), events=request.param == "risk")
    schema = replace(Schema.plain(3, 1, 1, 2), known=(Variable("k"),), outcome=outcome, horizon=1.0)
    model = OutcomeModel(task=request.param, members=2, hidden_size=8).bind(schema).eval()
    model.parts.paths.blend.fill_(1)
    model.parts.paths.linear.weights.normal_(std=0.05)
    return model


def full_batch(seed=0):
    generator = torch.Generator().manual_seed(seed)
    context, known = (torch.rand(4, 7, size, generator=generator) for size in (2, 1))
    return replace(random_batch(seed), context=context.where(context > 0.5, torch.nan), known=known)


@pytest.mark.parametrize("column", ["values", "mask", "control", "dose", "context", "known"])
def test_each_column_counts_from_its_row_on_and_never_before(model, column):
    batch, other = full_batch(0), full_batch(1)
    late = (batch.times > 0.5)[..., None]
    changed = replace(batch, **{column: getattr(other, column).where(late, getattr(batch, column))})
    before, after = (model.probabilities(own, TIMES, LEADS) for own in (batch, changed))
    assert_close(before[TIMES <= 0.5], after[TIMES <= 0.5])
    assert not torch.allclose(before, after)


def test_rows_taken_one_at_a_time_give_the_same_probabilities(model):
    batch, past, edges = full_batch(), None, torch.nn.functional.pad(full_batch().times, (1, 0), value=-1)
    for row in range(6):
        past = model.resume(batch.between(edges[:, row], edges[:, row + 1]), TIMES[:, :0], past)[1]
    later = batch.times[:, -1:] + TIMES + 0.1
    resumed = model.probabilities(batch.between(edges[:, 6], edges[:, 7]), later, LEADS, past)
    assert_close(resumed, model.probabilities(batch, later, LEADS), atol=1e-5, rtol=1e-4)


def test_the_summaries_are_what_their_names_say():
    values = np.array([0.5, np.nan, -1.0, 2.0, np.nan, 0.25])
    times = torch.tensor([[0.0, 1, 2, 4, 5, 9]]).double()
    batch = Batch(times, torch.tensor(values)[None, :, None], torch.tensor(~np.isnan(values))[None, :, None])
    schema = replace(
        Schema.plain(1), time_unit=10.0
    )  # the usual gap is 1, and unfitted scores are the values
    summary = Summaries(schema, Scales(schema), batch).at(times[:, -1:] - 2, torch.tensor([[True]]))
    found, seen = (
        dict(zip(CHANNEL_SUMMARIES, summary.channels.flatten().tolist(), strict=True)),
        values[[0, 2, 3]],
    )
    fading = np.exp(-(7 - np.array([0, 2, 4])) / 10**0.75)
    expected = {
        "last": 2.0,
        "first": 0.5,
        "count": np.log(4),
        "wait": np.log(4),
        "mean": seen.mean(),
        "step size": (1.5 + 3) / 3,
        "slow mean": np.average([*seen, 2.0], weights=[*fading, 0.1]),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-5)
    rough = {"deviation": seen.std(), "highest": seen.max(), "lowest": seen.min()}
    assert {name: found[name] for name in rough} == pytest.approx(rough, abs=0.3)


def test_normal_scores_undo_a_skew_and_bound_a_wild_value():
    scores, z = NormalScores(2), torch.tensor(stats.norm.ppf(np.linspace(0, 1, 20_001)[1:-1]))
    scores.fit(0, (2 * z).exp())
    scores.fit(1, (z > 0).double())
    asked = torch.tensor([[np.exp(-3), 0], [np.exp(2), 1], [1e30, 7]])
    expected = torch.tensor([[-1.5, -0.674], [1.0, 0.674], [3.2, 0.674]])
    assert_close(scores(asked, asked >= 0), expected, atol=0.02, rtol=0)


def test_risks_are_the_integral_of_hazard_times_survival():
    torch.manual_seed(0)
    hazards, outputs = Hazards(2), torch.randn(1, 2, 3) - 1
    rates, edges = (outputs[0] @ hazards.shapes).exp().double().numpy(), hazards.edges.numpy()

    def flow(lead, shares):
        now = rates[:, np.searchsorted(edges[1:-1], lead)]
        return now * (1 - shares.sum())

    leads = [0.0, 0.03, 0.6, 1.0, 2.7, 11.0]
    expected = integrate.solve_ivp(flow, (0, 11), [0, 0], t_eval=leads, rtol=1e-8, atol=1e-10).y.T
    found = hazards.probabilities(outputs, torch.tensor([leads]).double())
    assert found[0].numpy() == pytest.approx(expected, abs=1e-5)


def test_risks_never_fall_and_add_up_to_at_most_one():
    torch.manual_seed(0)
    leads = torch.logspace(-4, 6, 60).double().expand(200, -1)
    risks = Hazards(3).probabilities(30 * torch.randn(200, 3, 3) * torch.rand(200, 1, 1), leads)
    assert risks.min() >= 0 and (risks.diff(dim=1) >= -1e-15).all() and risks.sum(-1).max() <= 1 + 1e-12


def test_the_loss_is_the_likelihood_with_right_censoring():
    hazards, rate = Hazards(1), 0.7
    observed = hazards.observed(torch.tensor([1, 0, -1]), torch.tensor([0.3, 0.9, torch.nan]))
    losses = hazards.loss(torch.tensor([np.log(rate), 0, 0]).float().expand(3, 1, -1), observed)
    waiting = stats.expon(scale=1 / rate)
    assert losses.tolist() == pytest.approx([-waiting.logpdf(0.3), -waiting.logsf(0.9), 0])


def test_the_linear_path_is_a_logistic_regression_that_leaves_noise_out():
    from sklearn.linear_model import LogisticRegression

    torch.manual_seed(0)
    inputs, folds = torch.randn(300, 42), torch.arange(300) % 3
    label = torch.distributions.Categorical(
        logits=inputs[:, :2] @ torch.tensor([[2.0, 0, -1], [0, 1, 0]])
    ).sample()
    checks = folds[:, None] == torch.arange(4)
    classes = Classes(3)
    regression = Regression(classes, inputs, classes.observed(label, label), Folds(~checks, checks))
    simple, best = regression.search(torch.arange(42) < 2)
    theirs = LogisticRegression(C=1 / float(simple.penalties[0]), tol=1e-8).fit(inputs[:, :2].double(), label)
    assert simple.weights[-1, :2, :, 0].T.numpy() == pytest.approx(theirs.coef_, abs=0.02)
    assert best.weights[:, 2:].abs().max() < 0.05


def daily(lengths, values=None, **static):
    series = np.arange(len(lengths)).repeat(lengths)
    times = pd.Series(series).groupby(series).cumcount().to_numpy(float)
    values = np.zeros((len(series), 1)) if values is None else values
    history = Ragged.of(series, len(lengths), times=times, values=values, mask=~np.isnan(values))
    return SeriesSet(history, {name: torch.as_tensor(column) for name, column in static.items()})


@pytest.mark.parametrize("most", [10**6, 3000])
def test_early_landmarks_weigh_short_and_long_series_alike(most):
    """A tenth of the series are short and of class 1. At their ages, nothing tells them from the others."""
    short = np.arange(1000) % 10 == 0
    data = daily(np.where(short, 5, 30), label=short * 1)
    landmarks = draw_landmarks(data, Ages(data), None, most)
    early = landmarks[landmarks.times < 5]
    assert np.average(short[early.series], weights=early.weights) == pytest.approx(0.1, abs=0.015)
    assert len(landmarks.times) < 1.05 * most


def test_weights_undo_censoring_that_depends_on_later_values():
    """From day 1 on, half the series show that they are ill. Those both fail and leave far more often."""
    rng, count = np.random.default_rng(0), 6000
    ill = np.arange(count) % 2
    fails, leaves = (1 + rng.exponential(1 / np.where(ill, high, 0.02)) for high in (0.15, 0.25))
    ends, label = np.minimum(fails, leaves).clip(max=12), (fails < leaves.clip(max=12)) * 1
    data = daily([2] * count, np.c_[0 * ill, 2.0 * ill - 1].reshape(-1, 1), label=label, event_time=ends)
    schema, hazards = Schema.plain(1), Hazards(1)
    starts = Landmarks(torch.arange(count), torch.zeros(count).double(), torch.ones(count))
    plain = hazards.observed(torch.tensor(label), torch.tensor(ends / 10))
    censoring = Censoring(data, torch.ones(count).bool(), partial(Summaries, schema, Scales(schema)))

    def risk(observed):
        hazards.fit_base(observed)
        return float(hazards.probabilities(torch.zeros(1, 1, 3), torch.ones(1, 1).double()))

    truth = 1 - (np.exp(-9 * 0.15) + np.exp(-9 * 0.02)) / 2
    assert risk(plain) < truth - 0.06
    assert risk(censoring.weighted(plain, starts, hazards, 10.0)) == pytest.approx(truth, abs=0.02)


def test_a_model_refuses_data_without_its_kind_of_outcome(model):
    with pytest.raises(InputError, match=r"--data\.(label|event)_column"):
        OutcomeModel(task=model.task).bind(Schema.plain(3))
    with pytest.raises(InputError, match=f"Or train table/{model.task}"):
        OutcomeModel(task="risk" if model.task == "classify" else "classify").bind(model.schema)
    with pytest.raises(InputError, match="made for the outcomes"):
        model.check_data(replace(model.schema, outcome=replace(model.schema.outcome, names=("a", "b"))))
