"""A trained model as a Gymnasium environment. It is for research, and not for treating patients."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from lightning_njode.core import require, require_positive
from lightning_njode.inference.streaming import Stream
from lightning_njode.models.base import Forecaster

try:
    import gymnasium
except ImportError as error:
    raise ImportError('The dosing simulator needs the gym extra: pip install ".[gym]"') from error


class DosingEnv(gymnasium.Env):
    """Each step applies an action, waits, and draws the next measurements from the model's forecast.

    The action is the model's controls and then its doses, each from 0 to 1 as a share of `max_action`.
    The observation is the forecast channels. The reward is 1 inside the band, and minus the distance
    to it outside.

    Args:
        model: A model with controls or doses, or its checkpoint. Without a variance, steps are not random.
        band: The lowest and highest wanted value.
        max_action: The largest control and dose, in the data's units. One number, or one for each.
        interval: The time between steps, in the data's unit, or in seconds for dates.
        steps: The length of an episode.
        channel: The channel that the band is for. By default the first.
        context: The subject's context. `reset(options={"context": ...})` overrides it.
        start: The measurements at time zero, which are otherwise drawn. `options["start"]` overrides it.
    """

    def __init__(
        self,
        model: Forecaster | str | Path,
        *,
        band: tuple[float, float],
        max_action: float | Sequence[float],
        interval: float = 1.0,
        steps: int = 24,
        channel: str | None = None,
        context: Mapping[str, Any] | None = None,
        start: Mapping[str, float] | None = None,
    ) -> None:
        self.model = model if isinstance(model, Forecaster) else Forecaster.load_from_checkpoint(model)
        schema = self.model.schema
        self._actions = schema.names["controls"] + schema.names["doses"]
        scored = np.array([variable.scored for variable in schema.channels])
        self._names = [variable.name for variable in schema.channels if variable.scored]
        self._factor = np.linalg.cholesky(
            np.array(self.model.correlation or np.eye(len(scored)))[scored][:, scored]
        )
        require(
            self._actions, "The model has no control or dose. Train it with control_columns or dose_columns."
        )
        require(
            channel is None or channel in self._names,
            f"channel must be one of {self._names}; got {channel!r}.",
        )
        require(band[0] <= band[1], f"band is (lowest, highest); got {band}.")
        require(
            np.size(max_action) in (1, len(self._actions)),
            f"max_action needs one number for each of {self._actions}.",
        )
        require_positive(interval=interval, steps=steps)
        self.band, self.max_action, self.interval, self.steps = band, np.asarray(max_action), interval, steps
        self._target, self._defaults = (
            self._names.index(channel or self._names[0]),
            {"context": context, "start": start},
        )
        self.action_space = gymnasium.spaces.Box(0.0, 1.0, (len(self._actions),), np.float32)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (len(self._names),), np.float64)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        chosen = self._defaults | (options or {})
        self._stream, self._step = Stream(self.model, chosen["context"]), 0
        self._random = bool(self._stream.predict(self._time())["std"].notna().all())
        self._measured = self._draw() | dict(chosen["start"] or {})
        return self._observation(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        require(
            np.size(action) == len(self._actions), f"An action needs one number for each of {self._actions}."
        )
        amounts = np.clip(np.ravel(action), 0, 1) * self.max_action
        require(np.isfinite(amounts).all(), f"An action must be finite; got {action}.")
        self._stream.update(self._time(), self._measured | dict(zip(self._actions, amounts, strict=True)))
        self._step += 1
        self._measured = self._draw()
        value = self._observation()[self._target]
        distance = max(self.band[0] - value, value - self.band[1])
        return (
            self._observation(),
            1.0 if distance <= 0 else -float(distance),
            False,
            self._step >= self.steps,
            {},
        )

    def _time(self) -> Any:
        time = self._step * self.interval
        return pd.Timestamp(time, unit="s", tz="UTC") if self.model.schema.dates else time

    def _draw(self) -> dict[str, float]:
        """From the model's forecast, with the correlation that its errors have."""
        if not self._random:
            return dict(zip(self._names, self._stream.predict(self._time())["mean"], strict=True))
        levels = ndtr(self._factor @ self.np_random.normal(size=len(self._factor))).clip(1e-9, 1 - 1e-9)
        forecast = self._stream.predict(self._time(), quantiles=levels.tolist())
        return {
            name: forecast[f"q{p:g}"].iloc[i]
            for i, (name, p) in enumerate(zip(self._names, levels, strict=True))
        }

    def _observation(self) -> np.ndarray:
        return np.array([self._measured[name] for name in self._names], np.float64)
