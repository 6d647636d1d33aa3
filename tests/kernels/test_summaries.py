"""The default model's compiled summaries, against their oracle in torch."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from lightning_njode import Batch, Schema
from lightning_njode.core import DAY, Season, Tensors, Variable, migrations
from lightning_njode.features import Columns, Summaries, scan
from lightning_njode.models import AnchoredEnsemble, Inputs, Signature
from tests.oracles.reading import PlainScan

SERIES, ROWS = 5, 150
SEASONS = {
    "none": (),
    "short": (Season(4 * DAY, 4),),
    "two": (Season(7 * DAY, 7, 0.1), Season(30 * DAY, 60)),
    "calendar": (Season(DAY, 24, zone="Europe/Berlin"), Season(365.2425 * DAY, 366, yearly=True)),
}


def model_for(seasons, covariates, **options):
    """Its channels' steps are in proportion to their size, grow with it a little, and do not."""
    channels = tuple(Variable(name, center=20.0, scale=10.0) for name in "abc")
    groups = (
        {name: (Variable(name),) for name in ("controls", "doses", "known", "context")} if covariates else {}
    )
    schema = Schema(channels, time_unit=10 * DAY, horizon=5 * DAY, seasons=seasons, **groups)
    signature = Signature(memory=0.3, compress=True, channels=("a", "c"))
    options = {"members": 3, "width": 8, "inputs": Inputs(age=False), "signature_level": 1} | options
    model = AnchoredEnsemble(signature=signature, **options).bind(schema)
    scale = model.stack.step_scale
    scale.step[:], scale.typical_size[:], scale.least_size[:] = 0.15, 2.0, 0.5
    scale.power[:] = torch.tensor([0.9, 0.4, 0.0])
    scale.non_negative[:2], scale.proportional[0], scale.scale_free[0] = True, True, covariates
    return model


def troubled(seed, covariates):
    """Spikes, shifts, floods, zeros, repeats and gaps, on a grid in some series and off it in others."""
    rng, shape = np.random.default_rng(seed), (SERIES, ROWS, 3)
    gaps = rng.choice([1, 1, 1, 2, 9], shape[:2]) * np.where(
        np.arange(SERIES)[:, None] % 2, 1, rng.random(shape[:2])
    )
    times = DAY * (19_000 + gaps.cumsum(1))
    values = 20 + 2 * np.sin(times / DAY)[..., None] + rng.normal(size=shape)
    values *= np.exp((rng.normal(0, 1.5, shape) * (rng.random(shape) < 0.02)).cumsum(1))
    for lag in range(6):
        values += 60 * 0.6**lag * np.roll(np.random.default_rng(seed).random(shape) < 0.01, lag, 1)
    values = np.select(
        [(draw := rng.random(shape)) < 0.03, draw < 0.05, draw < 0.07], [30 * values, 0, -99], values
    )
    values[0, 40:50] = values[0, 39]
    mask = rng.random(shape) < np.array([1, 0.9, 0.6, 0.2, 0])[:, None, None]
    sparse = np.where(rng.random((3, *shape[:2], 1)) < 0.1, rng.random((3, *shape[:2], 1)), np.nan)
    extra = (
        dict(zip(("control", "dose", "known"), map(torch.tensor, sparse), strict=True)) if covariates else {}
    )
    if covariates:
        extra["context"] = torch.linspace(-2, 2, SERIES)[:, None]
    return Batch(torch.tensor(times), torch.tensor(values * mask), torch.tensor(mask), **extra)


def queries(batch, seed):
    generator = torch.Generator().manual_seed(seed)
    origins = batch.times[:, torch.randperm(batch.times.shape[1], generator=generator)] - DAY * (seed % 2) / 3
    times = origins + 6 * DAY * torch.rand(origins.shape, generator=generator, dtype=torch.float64)
    return times, origins, torch.rand(origins.shape, generator=generator) < 0.8


def assert_same(found, expected, name="pairs"):
    if isinstance(expected, Columns):  # by name, so that a summary which the oracle lacks breaks nothing
        assert [own for own in found.names if own in expected.names] == list(expected.names), name
        assert_same(found.named(*expected.names), expected.values, name)
    elif isinstance(expected, Tensors):
        for field, value in vars(expected).items():
            assert_same(getattr(found, field), value, f"{name}.{field}")
    elif isinstance(expected, torch.Tensor):
        assert_close(
            found, expected, rtol=1e-5, atol=1e-5, equal_nan=True, msg=lambda text: f"{name}: {text}"
        )
    else:
        assert found == expected, name


def plainly(settings, batch):
    with patch.object(scan, "Scan", PlainScan):
        summaries = Summaries(settings, batch)
    assert isinstance(summaries._scan, PlainScan)
    return summaries


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("covariates", [False, True])
@pytest.mark.parametrize("seasons", SEASONS)
def test_the_kernel_gives_the_same_pairs_and_jumps(seasons, covariates, seed):
    settings, batch = model_for(SEASONS[seasons], covariates)._settings, troubled(seed, covariates)
    compiled, plain = Summaries(settings, batch), plainly(settings, batch)
    asked = queries(batch, seed)
    expected = plain.pairs(*asked)
    assert expected.pending.any() and expected.recent_shift.any()
    assert_same(compiled.pairs(*asked), expected)
    assert_close(compiled._scan.steps(), plain._scan.steps(), rtol=1e-6, atol=1e-6, equal_nan=True)
    assert_close(compiled.jumps(*asked), plain.jumps(*asked), rtol=1e-6, atol=1e-6)


def test_the_kernel_goes_on_from_its_past_and_leaves_that_alone():
    settings, batch = model_for(SEASONS["two"], False)._settings, troubled(2, False)
    early, late = (batch.map(lambda x, rows=rows: x[:, rows]) for rows in (slice(70), slice(70, None)))
    (_, memory), asked = Summaries(settings, early).end(), queries(late, 0)
    for _ in range(2):
        assert_same(Summaries(settings, late, memory).pairs(*asked), Summaries(settings, batch).pairs(*asked))


@pytest.mark.slow
def test_threads_share_the_series():
    settings, batch = model_for(SEASONS["short"], False)._settings, Batch.joined([troubled(0, False)] * 3)
    asked, threads, results = queries(batch, 0), torch.get_num_threads(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            results.append(Summaries(settings, batch).pairs(*asked))
    finally:
        torch.set_num_threads(threads)
    assert_same(*results)


@pytest.mark.parametrize("cut", [1, 9, 70, 111])
@pytest.mark.parametrize("seasons", SEASONS)
def test_the_kernel_goes_on_from_a_state_that_torch_scanned(seasons, cut):
    """Format 1 of saved streams has such states, which the oracle still makes."""
    model, batch = model_for(SEASONS[seasons], True), troubled(cut, True)
    timed = {name: x for name, x in vars(batch).items() if x is not None and name != "context"}
    early, late = (
        replace(batch, **{name: x[:, rows] for name, x in timed.items()})
        for rows in (slice(cut), slice(cut, None))
    )
    settings = model._settings
    model.on_save_checkpoint(checkpoint := {"state_dict": {}})
    description = checkpoint["lightning_njode"]
    memory = plainly(settings, early).end()[1]
    state = migrations.streams.state_from_torch(memory["channels"], description, signature=True)
    like = Summaries(settings, early).end()[1]["channels"]
    for name, own in state.items():
        own = own.reshape(*like[name].shape[:-1], -1) if own.numel() else like[name]
        state[name] = torch.nn.functional.pad(
            own, (0, like[name].shape[-1] - own.shape[-1])
        )  # for later fields
    asked = queries(late, 0)
    found = Summaries(settings, late, memory | {"channels": state}).pairs(*asked)
    assert_same(found, plainly(settings, batch).pairs(*asked))
