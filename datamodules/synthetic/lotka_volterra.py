"""The neural SDE paper's extrapolation task."""

import math
from typing import Any

import numpy as np
import torch

from lightning_njode.core import Batch, Schema, SeriesSet, require_positive
from lightning_njode.datamodules.base import SeriesDataModule, Splits, fit_schema
from lightning_njode.datamodules.synthetic.sde import LotkaVolterra, SDEProcess
from lightning_njode.numerics import joint_nll, marginal_nll

_TIMES = np.arange(200)[None] * 0.05
_SEEN = 100


class LotkaVolterraDataModule(SeriesDataModule):
    """Paths of 200 points from (5, 3). The first 100 train, and the last 100 are forecast from the 100th.

    Validation uses further paths, over the training period only, each forecast from its start. Additive
    noise pushes about 3 % of paths below zero, from where they run off to infinity; those are drawn again.

    Args:
        size: Paths for training and testing.
        val_size: Paths for validation.
        particles: Samples for each path of the true SDE's own forecast, which is the baseline.
    """

    def __init__(self, *, size: int = 128, val_size: int = 64, particles: int = 200, **options: Any) -> None:
        super().__init__(**options)
        require_positive(size=size, val_size=val_size, particles=particles)
        self.size, self.val_size, self.particles = size, val_size, particles
        self.process = SDEProcess(LotkaVolterra(), start=(5.0, 3.0), dt=0.0125, method="midpoint")

    def load(self) -> tuple[Schema, Splits]:
        self.paths = self._surviving(_TIMES, self.size, stream=0)
        spare = self._surviving(_TIMES[:, :_SEEN], self.val_size, stream=1)
        train = _series(self.paths[:, :_SEEN], 0)
        return fit_schema(train, ["x0", "x1"], time_unit=1.0), {
            "train": train,
            "val": _series(spare, 0).held_out(0.0),
            "test": _series(self.paths[:, _SEEN - 1 :], _SEEN - 1).held_out(float(_TIMES[0, _SEEN - 1])),
        }

    def _surviving(self, times: np.ndarray, count: int, stream: int) -> np.ndarray:
        rng, paths = np.random.default_rng([self.seed, stream]), np.empty((0, times.shape[1], 2))
        while len(paths) < count:
            drawn = self.process.sample(times, count + count // 4, rng)
            paths = np.concatenate([paths, drawn[(drawn > 0).all((1, 2))]])
        return paths[:count]

    def baseline_scores(self, split: str) -> dict[str, float]:
        """The true SDE's forecast, as a Gaussian. The joint NLL is of both channels at one time."""
        starts = self.paths[:, _SEEN - 1].repeat(self.particles, 0)
        futures = self.process.sample_from(
            starts, _TIMES[:, _SEEN - 1 :], np.random.default_rng([self.seed, 2])
        )
        cloud = torch.from_numpy(futures[:, 1:]).unflatten(0, (self.size, -1)).permute(0, 2, 3, 1)
        cloud = cloud.masked_fill(~(cloud > 0).all((1, 2), keepdim=True), math.nan)
        mean, x = cloud.nanmean(-1), torch.from_numpy(self.paths[:, _SEEN:])
        spread = (cloud - mean[..., None]).nan_to_num()
        covariance = spread @ spread.mT / (cloud.isfinite().sum(-1, keepdim=True) - 1)
        mask = torch.ones_like(x, dtype=torch.bool)
        return {
            "true_sde_mse": float(((x - mean) ** 2).mean()),
            "true_sde_nll": float(marginal_nll(x, mask, mean, covariance.diagonal(dim1=-2, dim2=-1)).mean()),
            "true_sde_joint_nll": float(joint_nll(x, mask, mean, covariance).mean()),
        }


def _series(paths: np.ndarray, first: int) -> SeriesSet:
    values = torch.from_numpy(paths).float()
    times = torch.from_numpy(_TIMES[:, first : first + paths.shape[1]]).expand(len(paths), -1)
    return SeriesSet.from_batch(Batch(times, values, torch.ones_like(values, dtype=torch.bool)))
