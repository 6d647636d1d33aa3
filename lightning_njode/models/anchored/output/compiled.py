"""The calibration by the compiled kernel. `Components.calibrated` is the definition."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from lightning_njode.kernels import calibration as kernel
from lightning_njode.kernels import records_of
from lightning_njode.models.anchored.features.pairs import Pairs
from lightning_njode.models.anchored.output import calibration, fallback
from lightning_njode.models.anchored.output.predictions import Predictions
from lightning_njode.numerics import distributions


def calibrate(
    fitted: calibration.Calibration, predictions: Predictions, pairs: Pairs, learnt: Tensor
) -> tuple[Tensor, Tensor]:
    jumps = {"pending": pairs.pending, "recent_shift": pairs.recent_shift, "learnt": learnt}
    tensors = fitted._buffers | vars(predictions) | jumps
    arrays = {name: np.asarray(own.numpy(), order="C") for name, own in tensors.items() if own is not None}
    change, errors = np.empty_like(arrays["neural"]), np.empty_like(arrays["quantiles"])
    kernel.launch(kernel.Job(*_constants(fitted.skew), **arrays, change=change, errors=errors), 1)
    return torch.from_numpy(change), torch.from_numpy(errors)


@cache
def _constants(skew: float) -> tuple[np.ndarray, np.ndarray]:
    constants = {
        "skew": skew,
        "novelty": fallback.NOVELTY,
        "spread_allowance": fallback.SPREAD_ALLOWANCE,
        "large_jump": float(fallback.LARGE_JUMP),
        "most_widening": fallback.MOST_WIDENING,
        "largest_log_scale": calibration.LARGEST_LOG_SCALE,
        "largest_naive_error": calibration.LARGEST_NAIVE_ERROR,
        "least_std": calibration.LEAST_STD,
        "stretched_share": calibration.STRETCHED_SHARE,
    }
    _, covariances = distributions.moments_of_rises(len(distributions.LEVELS))
    return records_of([constants], like=constants), covariances.astype(np.float32)
