"""What the default model makes of its held-out errors."""

import numpy as np
import pytest
import torch

from lightning_njode.features import Columns
from lightning_njode.models.stacking.calibration import Calibration, _quantiles
from lightning_njode.models.stacking.config import CalibrationConfig, WeightConfig
from lightning_njode.models.stacking.predictions import HeldOutTargets, Predictions, Prior
from lightning_njode.numerics.distributions import LEVELS, SCORES

COUNT, NAMES = 4000, ("networks", "ridge", "forest")


def calibrated(happened, neural, ridge, scale, trees=None, **facts):
    """Each tensor is [COUNT, 1]. Also returns the predictions and the score."""
    zero, mask = torch.zeros_like(scale), torch.ones_like(scale, dtype=torch.bool)
    changes = Columns(torch.stack([neural, ridge, zero if trees is None else trees], -1), NAMES)
    spread = scale.log()[..., None].expand(-1, -1, 2), scale[..., None] * torch.tensor(SCORES)
    predictions = Predictions(changes, *spread, zero, zero + 100, zero, zero + 1)
    held_out = HeldOutTargets(happened, mask, zero + 1, COUNT, None, COUNT)._replace(**facts)
    prior = Prior({"networks": 0.5, "ridge": 0.5}, {"forest": 0.35})
    calibration = Calibration(NAMES, 1, True, CalibrationConfig(), WeightConfig())
    return calibration, predictions, calibration.fit(predictions, held_out, prior)


def draws(count):
    return torch.randn(count, COUNT, 1, generator=torch.Generator().manual_seed(0))


def test_the_quantiles_are_numpys():
    x = draws(3)[..., 0].T
    np.testing.assert_allclose(_quantiles(x, torch.tensor(LEVELS)), np.quantile(x, LEVELS, 0), atol=1e-4)


def test_the_interval_of_a_value_that_mostly_repeats_holds_that_value():
    chance, blur = draws(2)
    happened, said = 1.0 * (chance > 2.2), 1e-4 * blur
    calibration, predictions, _ = calibrated(happened, said, said, torch.full_like(said, 1e-4))
    change, errors = calibration(predictions)
    low, high = (change + errors[..., LEVELS.index(level)] for level in (0.05, 0.95))
    assert ((low <= happened) & (happened <= high)).float().mean() > 0.87 and (high - low).max() < 0.01


def test_in_relative_errors_the_close_series_choose_the_blend():
    """The regression is a little better on the noisy half, and far too coarse for the other."""
    signal, noise, own, other = draws(4)
    noisy = torch.arange(COUNT)[:, None] % 2 == 0
    scale = torch.where(noisy, 1, 0.01)
    given = signal + scale * noise, signal + 0.5 * scale * own, signal + 0.2 * other, scale
    plain, relative = (calibrated(*given, relative=own)[0].weight_of("ridge") for own in (False, True))
    assert plain > 0.6 and relative < 0.2


def test_the_pairs_of_a_few_series_move_the_blend_less():
    signal, noise, error = draws(3)
    given = signal + noise, signal, signal + 0.4 * error, torch.ones_like(signal)
    few, many = (calibrated(*given, series=series)[0].weight_of("networks") for series in (10, 1000))
    assert few < 0.7 and many > 0.85


def test_the_trees_get_the_share_that_is_best_or_none():
    """They see what the rest miss, with an error of so many times its `size`. The best share is 1 / (1 + size^2)."""
    signal, missed, error = draws(3)
    given = signal + missed, signal, signal, torch.ones_like(signal)
    fitted = (calibrated(*given, signal + missed + size * error)[0] for size in (0.5, 1, 1.5, 2.5))
    assert [own.weight_of("forest").item() for own in fitted] == pytest.approx([0.8, 0.5, 0.31, 0], abs=0.02)
