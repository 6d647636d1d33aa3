"""Quantiles from a pretrained model, at any lead from any origin."""

import hashlib
import math
import threading
import warnings
from collections import OrderedDict, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from scipy.special import stdtrit
from torch import Tensor, nn
from tqdm.auto import tqdm

from lightning_njode.core import Schema, SeriesSet, SpecialDays, require
from lightning_njode.features import RawRows, usual_gap, usual_horizon
from lightning_njode.models.pretrained import hub
from lightning_njode.models.pretrained.grid import Window, snapped, step_of
from lightning_njode.numerics import distributions

CONTEXT = 2048  # steps of the past
PATCH = 16  # steps in a token
_LONGEST = 1024  # steps ahead, which is as far as Chronos-2 was trained
_TOKENS_AT_ONCE = 1500
_ORIGINS_AT_ONCE = 2000  # whose windows are held in memory
_REMEMBERED = 4096  # answers, since a fit or a plot asks for some again
_DECILES = [round(0.1 * i, 1) for i in range(1, 10)]

_answers: OrderedDict[bytes, np.ndarray] = OrderedDict()
_turn = threading.Lock()


class ZeroShot(nn.Module):
    """Its state is the revision and the grid's step. The weights are fetched when they are first needed."""

    revision: Tensor  # as text, padded with zeros
    step: Tensor  # zero without a grid

    def __init__(self, name: str, schema: Schema) -> None:
        super().__init__()
        self.name, self.device = name, torch.device("cpu")
        self._usual_gap, self._horizon = usual_gap(schema), schema.horizon or usual_horizon(schema)
        self.register_buffer("revision", torch.zeros(40, dtype=torch.uint8))
        self.register_buffer("step", torch.tensor(0.0))

    def fit(self, data: SeriesSet) -> None:
        self._pinned()
        self.step.fill_(step_of(data) or 0)

    def _pinned(self) -> str:
        if not self.revision.any():
            found = hub.revision_of(self.name).encode().ljust(len(self.revision), b"\0")
            self.revision.copy_(self.revision.new_tensor(list(found)))
        return bytes(self.revision.tolist()).rstrip(b"\0").decode()

    def forward(self, history: RawRows, times: Tensor, special_days: SpecialDays | None) -> Tensor:
        """The knots [N, D, levels] at `times` [N], in model units.

        They are NaN for a channel whose few values are all alike, and beyond the longest lead.
        """
        step, ends = float(self.step) or self._usual_gap, history.ends.numpy()
        leads = snapped((times.numpy() - history.rows[ends - 1, 0]) / step)
        # An answer depends on how many steps are asked for. So that is the horizon's, doubled as often as needed.
        usual = min(max(math.ceil(snapped(np.array(self._horizon / step))), 1), _LONGEST)
        lengths = np.minimum(usual * 2 ** np.ceil(np.log2(np.maximum(leads / usual, 1))), _LONGEST)
        asked = np.flatnonzero((leads >= 0) & (leads <= _LONGEST))
        by_origin = defaultdict(list)
        for pair in asked:
            by_origin[ends[pair], int(lengths[pair])].append(pair)

        knots = np.full((len(times), history.channels, len(distributions.LEVELS)), np.nan)
        plan_ends, origins = np.flatnonzero(np.isnan(history.plans[:, 0])), list(by_origin.items())
        shown: dict[str, Any] = {"unit": " origins", "delay": 3, "leave": False, "disable": None}
        with tqdm(desc=self.name, total=len(origins), **shown) as bar:
            for first in range(0, len(origins), _ORIGINS_AT_ONCE):
                some, windows = origins[first : first + _ORIGINS_AT_ONCE], []
                for (end, length), pairs in some:
                    rows, start = history.rows[end - CONTEXT : end], int(history.plan_starts[pairs[0]])
                    plan = history.plans[start : plan_ends[np.searchsorted(plan_ends, start)]]
                    window = Window.of(rows[~np.isnan(rows[:, 0])], plan, step, CONTEXT, length)
                    windows.append(window.with_days(special_days, rows[-1, 0], step))
                for (_, pairs), window, answer in zip(some, windows, self._ask(windows, bar), strict=True):
                    knots[pairs] = _at_leads(window, answer, leads[pairs])
        return torch.from_numpy(knots)

    def _ask(self, windows: Sequence[Window], bar: tqdm) -> list[np.ndarray]:
        """[D, length, levels] each. Windows go together if they have as many tokens, so that none is padded."""
        if not windows:
            return []
        revision = self._pinned()
        keys = [_key(revision, window) for window in windows]
        with _turn:
            found = {key: _answers[key] for key in keys if key in _answers}
            by_shape: dict[tuple[int, ...], dict[bytes, Window]] = defaultdict(dict)
            for key, window in zip(keys, windows, strict=True):
                if key not in found:
                    lines, size = window.past.shape
                    by_shape[lines, math.ceil(size / PATCH), window.future.shape[1]][key] = window
            bar.update(len(keys) - sum(map(len, by_shape.values())))
            for (lines, patches, length), alike in by_shape.items():
                pipeline, own = hub.pipeline_of(self.name, revision, self.device), list(alike)
                tokens = lines * (patches + length / PATCH)
                count = math.ceil(_TOKENS_AT_ONCE / tokens) if hasattr(pipeline, "quantiles") else 1
                for part in (own[i : i + count] for i in range(0, len(own), count)):
                    found.update(zip(part, _quantiles(pipeline, [alike[key] for key in part]), strict=True))
                    bar.update(len(part))
            _answers.update(found)
            while len(_answers) > _REMEMBERED:
                _answers.popitem(last=False)
        return [found[key] for key in keys]


def located(name: str) -> str:
    """A folder gets its whole path, so that a checkpoint finds it from anywhere."""
    require(
        isinstance(name, str | Path) and str(name),
        f"pretrained must name a model on the hub, such as amazon/chronos-2, or a folder; got {name!r}.",
    )
    return str(Path(name).resolve()) if Path(name).is_dir() else str(name)


def _key(revision: str, window: Window) -> bytes:
    shapes = f"{revision} {window.past.shape} {window.future.shape}".encode()
    return hashlib.blake2b(shapes + window.past.tobytes() + window.future.tobytes(), digest_size=16).digest()


def _quantiles(pipeline: Any, windows: list[Window]) -> list[np.ndarray]:
    """The older models take one channel at a time and no covariates, and the oldest draw samples."""
    from chronos import ChronosBoltPipeline, ChronosPipeline

    channels, length = len(windows[0].center), windows[0].future.shape[1]
    levels = list(getattr(pipeline, "quantiles", _DECILES))
    with torch.device("cpu"), torch.random.fork_rng([]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "We recommend keeping prediction length")
        torch.default_generator.manual_seed(0)
        if isinstance(pipeline, ChronosBoltPipeline | ChronosPipeline):
            lines = [torch.from_numpy(line) for window in windows for line in window.past[:channels]]
            said = pipeline.predict_quantiles(lines, length, levels)[0].split(channels)
        else:
            said = pipeline.predict_quantiles(list(map(_as_input, windows)), length, levels)[0]
    # The tails beyond the model's own levels are those of Student's t, as in the default model.
    ordered = np.sort(torch.stack(list(said)).float().numpy())
    spline = make_interp_spline(stdtrit(5, levels), np.eye(len(levels)), k=1)
    return [own.astype(np.float32) for own in ordered @ spline(stdtrit(5, distributions.LEVELS)).T]


def _as_input(window: Window) -> dict[str, Any]:
    channels = len(window.center)
    return {
        "target": window.past[:channels],
        "past_covariates": {str(i): line for i, line in enumerate(window.past[channels:])},
        "future_covariates": {str(i): line for i, line in enumerate(window.future)},
    }


def _at_leads(window: Window, answer: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """[leads, D, levels], on straight lines between the steps. At the origin the median is the value itself."""
    values, first = window.past[: len(window.center)], answer[:, :1].astype(float)
    shift = np.nan_to_num(values[:, -1] - first[:, 0, len(distributions.LEVELS) // 2])
    steps = np.concatenate([first + shift[:, None, None], answer], 1).swapaxes(0, 1)
    below = np.minimum(leads.astype(int), len(steps) - 2)
    knots = steps[below] + (leads - below)[:, None, None] * (steps[below + 1] - steps[below])
    knots = _with_plausible_tails(knots, np.nan_to_num(values))
    varies, count = np.nan_to_num(values).std(1) > 0, (~np.isnan(values)).sum(1)
    knots = knots * varies[:, None] + 1e-6 * np.array(distributions.SCORES)  # so that no two are equal
    scale = np.where(varies | (count >= PATCH), window.scale, np.nan)
    return window.center[:, None] + scale[:, None] * knots


def _with_plausible_tails(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """After a few values, Chronos-2 gives tails that are a hundred times too long, and which would spoil the mean.

    So they reach only as far as Student's t would from the deciles, or as the past `values` [D, steps] have gone.
    """
    low, middle, high = (knots[..., distributions.LEVELS.index(level), None] for level in (0.1, 0.5, 0.9))
    reach = stdtrit(3, distributions.LEVELS) / stdtrit(3, 0.9)
    least = np.minimum(middle + (middle - low) * np.minimum(reach, -1), values.min(1)[:, None])
    most = np.maximum(middle + (high - middle) * np.maximum(reach, 1), values.max(1)[:, None])
    return knots.clip(least, most)
