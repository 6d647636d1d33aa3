"""The compiled calibration, against its oracle in torch."""

import pytest
import torch
from torch.testing import assert_close

from lightning_njode.features import Columns
from lightning_njode.models.stacking.calibration import Calibration
from lightning_njode.models.stacking.config import CalibrationConfig, WeightConfig
from lightning_njode.models.stacking.predictions import Predictions
from tests.oracles.calibration import calibrated


@pytest.mark.parametrize("flexible", [True, False])
def test_the_kernel_calibrates_the_same(flexible):
    torch.manual_seed(0)
    fitted, shape = Calibration("abcde", 3, flexible, CalibrationConfig(), WeightConfig()), (500, 3)
    for name in "abcde":
        fitted.weight_of(name).uniform_()
    fitted.corrections.normal_()  # so that the quantiles need sorting
    fitted.share[:], fitted.tolerance[:] = torch.tensor([0, 0.5, 1]), torch.tensor([1.5, 4, torch.inf])
    fitted.least_scale.fill_(0.7)
    fitted.inflation.fill_(1.1)
    predictions = Predictions(
        changes=Columns(3 * torch.randn(*shape, 3), ("d", "a", "b")),
        log_scales=4 * torch.randn(*shape, 2),
        quantiles=torch.randn(*shape, 17).sort().values,
        naive=torch.randn(shape),
        naive_error=torch.randn(shape).exp(),
        explained=torch.randn(shape).relu(),
        widening=1 + torch.rand(shape),
    )
    assert_close(fitted(predictions), calibrated(fitted, predictions), rtol=1e-4, atol=1e-4)
