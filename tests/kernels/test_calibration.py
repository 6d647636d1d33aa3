"""The compiled calibration, against its definition in torch."""

from unittest.mock import patch

import pytest
import torch
from torch.testing import assert_close

from lightning_njode.kernels import calibration
from lightning_njode.models.anchored.output.predictions import Predictions
from tests.kernels.test_summaries import model_for, queries, troubled


@pytest.mark.parametrize("variance", ["flexible", True])
def test_the_kernel_calibrates_the_same(variance):
    torch.manual_seed(0)
    model, batch = model_for((), False, variance=variance).float(), troubled(4, False)
    pairs, own = model._summarise(batch).pairs(*queries(batch, 0)), model.components
    own.limits.jumps_seen[:] = torch.eye(3, 2)
    fitted, shape = own.calibration, pairs.naive.shape
    fitted.blend.uniform_()
    fitted.corrections.normal_()  # so that the quantiles need sorting
    fitted.share[:], fitted.tolerance[:] = torch.tensor([0, 0.5, 1]), torch.tensor([1.5, 4, torch.inf])
    fitted.least_scale.fill_(0.7)
    fitted.widening.fill_(1.1)
    predictions = Predictions(
        *(3 * torch.randn(4, *shape)),
        log_scales=4 * torch.randn(*shape, 2),
        quantiles=torch.randn(*shape, 17).sort().values,
        naive=pairs.naive,
        naive_error=pairs.naive_error,
        allowance=torch.randn(shape).relu(),
        novelty=torch.randn(shape).relu(),
    )
    with patch.object(calibration, "launch", wraps=calibration.launch) as kernel:
        found = own.calibrated(predictions, pairs)
        model.fast = False
        expected = own.calibrated(predictions, pairs)
    assert kernel.call_count == 1
    assert_close(found, expected, rtol=1e-4, atol=1e-4)
