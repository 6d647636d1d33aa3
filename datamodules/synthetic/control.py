"""NESDE's benchmark: a linear system under feedback control, of which one coordinate is seen."""

from typing import Any, Literal

import numpy as np
import torch
from scipy.linalg import expm

from lightning_njode.core import Batch, Schema, SeriesSet, require, require_choice, require_positive
from lightning_njode.datamodules.base import SeriesDataModule, Splits, fit_schema

DYNAMICS = {
    "complex": [[-0.5, -2.0], [2.0, -1.0]],
    "real": [[-0.5, -0.5], [-0.5, -1.0]],
    "imaginary": [[1.0, -2.0], [2.0, -1.0]],
}
_START, _NOISE, _STEPS, _DT = (3.0, -3.0), 0.5, 1000, 0.01


class ControlDataModule(SeriesDataModule):
    """dX = (A X + (0, 1) u) dt + 0.5 dW on [0, 10], with u = b - feedback * (the last observed value).

    b is redrawn each time unit. In the set `test_ood` the feedback has the other sign.

    Args:
        dynamics: The kind of A's eigenvalues.
        feedback: How strongly the control answers the observed coordinate.
        confounded: Let it answer that coordinate's true value at every step, observed or not.
        observations: The least and the most observations in a series, both ends included.
        train_observations: The number in each training and validation series, if it is to differ.
        regular: Space the observations evenly.
        train_size: Training series.
        val_size: Validation series.
        test_size: Series in each test set.
    """

    def __init__(
        self,
        dynamics: Literal["complex", "real", "imaginary"] = "complex",
        *,
        feedback: float = 0.5,
        confounded: bool = False,
        observations: tuple[int, int] = (7, 9),
        train_observations: int | None = None,
        regular: bool = False,
        train_size: int = 800,
        val_size: int = 200,
        test_size: int = 1000,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        require_choice("dynamics", dynamics, DYNAMICS)
        require_positive(train_size=train_size, val_size=val_size, test_size=test_size)
        trained = observations if train_observations is None else (train_observations, train_observations)
        require(
            all(2 <= least <= most <= 100 for least, most in (observations, trained)),
            f"A series has 2 to 100 observations; got observations={observations} and "
            f"train_observations={train_observations}.",
        )
        self.counts = {"train": trained, "val": trained, "test": observations, "test_ood": observations}
        self.feedback, self.confounded, self.regular = feedback, confounded, regular
        self.matrix = np.array(DYNAMICS[dynamics])
        self.sizes = {"train": train_size, "val": val_size, "test": test_size, "test_ood": test_size}
        self._kalman_mse: dict[str, float] = {}

    def load(self) -> tuple[Schema, Splits]:
        splits = {}
        for stream, (name, count) in enumerate(self.sizes.items()):
            rng = np.random.default_rng([self.seed, stream])
            splits[name], self._kalman_mse[name] = self._simulate(name, count, rng)
        return fit_schema(splits["train"], ["x0"], controls=["u0"], averaging="series", time_unit=3.0), splits

    def baseline_scores(self, split: str) -> dict[str, float]:
        """`kalman_mse` is the score of the Kalman filter that knows the true parameters.

        It takes the control as given, and learns nothing from what a confounded one gives away.
        """
        return {"kalman_mse": self._kalman_mse[split]}

    def _simulate(self, split: str, count: int, rng: np.random.Generator) -> tuple[SeriesSet, float]:
        """Exact steps on the grid, with the true filter run alongside."""
        a, eye, feedback = self.matrix, np.eye(2), self.feedback * (1 if split == "test_ood" else -1)
        blocks = expm(np.block([[-a, _NOISE**2 * eye], [0 * eye, a.T]]) * _DT)  # Van Loan's method
        transition = blocks[2:, 2:].T
        noise, push = transition @ blocks[:2, 2:], np.linalg.solve(a, transition - eye)[:, 1]
        shocks = rng.multivariate_normal([0, 0], noise, (_STEPS + 1, count))
        observed = _observation_mask(count, *self.counts[split], self.regular, rng)
        offsets = rng.normal(0, 0.5, (count, 11))
        mean, covariance = np.tile(_START, (count, 1)), np.tile(eye, (count, 1, 1))
        x, last, errors = mean + rng.normal(size=(count, 2)), np.zeros(count), np.zeros(count)
        values, control = np.zeros((2, count, _STEPS + 1))
        for k in range(_STEPS + 1):
            seen = observed[:, k]
            last[seen] = values[seen, k] = x[seen, 0]
            surprise, gain = last[seen] - mean[seen, 0], covariance[seen, :, 0] / covariance[seen, :1, 0]
            errors[seen] += surprise**2 * (k > 0)
            mean[seen] += gain * surprise[:, None]
            covariance[seen] -= gain[:, :, None] * covariance[seen, :1]
            control[:, k] = offsets[:, k // 100] + feedback * (x[:, 0] if self.confounded else last)
            pushed = control[:, k, None] * push
            x, mean = x @ transition.T + pushed + shocks[k], mean @ transition.T + pushed
            covariance = transition @ covariance @ transition.T + noise
        control[np.diff(control, prepend=np.inf) == 0] = np.nan
        times = torch.arange(_STEPS + 1, dtype=torch.float64).expand(count, -1) * _DT
        x0, mask, u0 = (torch.from_numpy(column[..., None]) for column in (values, observed, control))
        batch = Batch(times, x0, mask, u0)
        return SeriesSet.from_batch(batch), float(np.mean(errors / (observed.sum(1) - 1)))


def _observation_mask(
    count: int, least: int, most: int, regular: bool, rng: np.random.Generator
) -> np.ndarray:
    """Both ends, and k more. Unless `regular`, the i-th is uniform from the one before up to i / k of the horizon."""
    mask = np.zeros((count, _STEPS + 1), bool)
    mask[:, [0, -1]] = True
    for row in mask:
        extra, step = int(rng.integers(least - 2, most - 1)), 0
        for i in range(1, extra + 1):
            step = i * _STEPS // (extra + 1) if regular else int(rng.integers(step + 1, i * _STEPS // extra))
            row[step] = True
    return mask
