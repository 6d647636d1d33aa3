"""SparsePDNJODE's summaries, origins and heads."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import make_model, random_batch
from scipy.special import logsumexp

from lightning_njode import Batch, InputError, Schema
from lightning_njode.models import Origins, SparsePDNJODE
from lightning_njode.models.base.timeline import build_timeline
from lightning_njode.models.sparse.summaries import clock, summarise


def timeline_of(batch):
    return build_timeline(batch, Schema.plain(batch.values.shape[-1]), torch.float32)


def hourly(series, rows):
    times = torch.arange(rows, dtype=torch.float64).expand(series, -1)
    return Batch(times, torch.zeros(series, rows, 1), torch.ones(series, rows, 1, dtype=torch.bool))


def test_the_summaries_are_those_of_each_channels_own_values():
    batch = random_batch(series=3, rows=14, covariates=False)
    events = timeline_of(batch).events
    last_events = len(batch) + events.slots.sum(1).cumsum(0) - 1
    found = summarise(events, events.values, None).at(last_events)
    for series, channel in np.ndindex(3, 3):
        seen, times = batch.mask[series, :, channel], batch.times[series]
        x = pd.Series(batch.values[series, seen, channel].numpy())
        last, steps = x.iloc[-1], x.diff().abs().dropna()
        averages = [x.ewm(alpha=1 / n).mean().iloc[-1] for n in (2, 5, 12, 30)]
        high, low = (logsumexp(sign * 2 * x, b=1 / len(x)) / 2 for sign in (1, -1))
        gap, age = times[seen].diff()[-1], times[batch.mask[series].any(-1)][-1] - times[seen][-1]
        expected = [
            last,
            *(last - level for level in (x.iloc[-2], x.iloc[0], *averages)),
            *(steps.mean(), steps.ewm(alpha=1 / 4).mean().iloc[-1], high - last, low + last),
            *(last - x.iloc[-3], (len(x) + 1) ** -0.5, clock(gap), clock(age), age),
        ]
        np.testing.assert_allclose(found[series, channel], np.array(expected), atol=1e-5)


def test_origins_are_spread_evenly_over_the_horizon_and_stay_in_their_series():
    torch.manual_seed(0)
    timeline = timeline_of(hourly(50, 10))
    rows, origins, leads = Origins(horizon=3, draws=10).draw(timeline, None)
    assert (timeline.series[rows] == timeline.events.series[origins]).all() and (
        leads == rows - origins
    ).all()
    shares = leads[rows % 10 >= 3].long().bincount() / (50 * 7 * 10)
    assert shares.tolist() == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3], abs=0.03)


def test_origins_keep_to_their_part_of_the_series():
    torch.manual_seed(0)
    rows, origins, _ = Origins(within=(0.2, 0.5), draws=20).draw(timeline_of(hourly(5, 11)), None)
    assert set((origins % 11).tolist()) == {2, 3, 4} and set((rows % 11).tolist()) == set(range(3, 11))
    with pytest.raises(InputError, match="two rising fractions"):
        Origins(within=(0.5, 0.2))


def test_training_scores_the_forecast_that_the_origin_alone_would_give():
    torch.manual_seed(0)
    model = SparsePDNJODE(origins=Origins(within=(0.0, 1e-6)), variance=False).bind(Schema.plain(1))
    batch = random_batch(channels=1, covariates=False)
    batch.mask[:] = True
    first = Batch(batch.times[:, :1], batch.values[:, :1], batch.mask[:, :1])
    errors = model.predict(first, batch.times[:, 1:]).mean - batch.values[:, 1:]
    assert model.train().loss(batch).item() == pytest.approx((errors**2).mean().item(), rel=1e-5)


def test_a_rare_channel_keeps_to_the_shared_weights():
    plain = Schema.plain(2)
    sizes = (replace(channel, size=size) for channel, size in zip(plain.channels, (0, 10**6), strict=True))
    model = make_model("sparse", replace(plain, channels=tuple(sizes)))
    model.loss(random_batch(channels=2, covariates=False)).backward()
    rare, common = model.head.first.own.grad
    assert not rare.any() and common.any()


def test_recurrence_is_refused_and_not_ignored():
    with pytest.raises(InputError, match="pdnjode_recurrent"):
        SparsePDNJODE(recurrent=True)
