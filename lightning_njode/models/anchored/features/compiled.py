"""`Scan` and `read_pairs` by the compiled kernel, which keeps only the present state."""

import math
from functools import cache
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from lightning_njode.kernels import summaries as kernel
from lightning_njode.models.anchored.features.kernel_tables import LAYOUTS, tables_of
from lightning_njode.models.anchored.features.levels import LEVEL_SPANS, STEP_SPANS
from lightning_njode.models.anchored.features.naive import DIFFERENCE_SPANS, DRIFT_SPANS, MEAN_SPANS
from lightning_njode.models.anchored.features.pairs import Columns, Ends, Pairs
from lightning_njode.models.anchored.features.running import At
from lightning_njode.models.anchored.features.scan import BASELINE_SPANS, RegularAt, Rows
from lightning_njode.models.anchored.features.seasons import Reading, harmonics
from lightning_njode.models.anchored.features.settings import Settings
from lightning_njode.models.anchored.features.signature import OriginFeatures
from lightning_njode.models.base import Memory

Numbers = dict[str, np.ndarray]  # each part of the state as [B, numbers]

_IN_NUMPY = {torch.float32: np.float32, torch.float64: np.float64}
# The fields of `Pairs` that are not in the model's type.
_OWN_TYPES = dict.fromkeys(("last", "unit", "level", "level_unit"), np.float64) | {"non_negative": np.bool}


class CompiledScan:
    """Each question goes through the rows anew, which costs less than keeping every slot would."""

    def __init__(self, settings: Settings, rows: Rows, memory: Memory | None) -> None:
        self.settings, self._memory, self._tables = settings, memory, tables_of(settings)
        arrays = [x.contiguous().numpy() for x in rows]
        self._rows = kernel.Rows(arrays[0], _phases(settings, rows.times), *arrays[1:])
        self._end: tuple[kernel.State, Numbers] | None = None

    def pairs(self, at: At, later: Tensor, planned: Tensor) -> Pairs:
        settings, later = self.settings, later.double()
        answers = self._run(at, later, planned)

        def narrow(x: np.ndarray, dtype: Any = _IN_NUMPY[settings.dtype]) -> Tensor:
            return torch.from_numpy(x.astype(dtype))

        fields: dict[str, Any] = {
            name: narrow(x, _OWN_TYPES.get(name, _IN_NUMPY[settings.dtype]))
            for name, x in zip(kernel.NUMBERS, answers.numbers, strict=True)
        }
        for name, names in self._names().items():
            fields[name] = Columns(narrow(getattr(answers, name)), names)
        (start, origin), end, ahead = answers.times, later.numpy(), planned.numpy()
        both = harmonics(settings.schema.seasons, torch.from_numpy(np.append(origin, end))).numpy()
        signature = cast(OriginFeatures, settings.signature).from_first_level(answers.signature)
        return Pairs(
            **fields,
            lead=narrow((end - origin) / settings.horizon),
            recent=narrow(answers.recent),
            recent_ago=narrow(answers.recent_ago),
            signature=narrow(signature),
            harmonics=Ends(narrow(both[: len(end)]), narrow(both[len(end) :])),
            ages=Ends(torch.from_numpy(origin - start), torch.from_numpy(end - start)),
            times=Ends(torch.from_numpy(origin), later),
            covariates=Ends(narrow(answers.planned), narrow(np.where(np.isnan(ahead), 0, ahead))),
            actions=narrow(ahead[:, :0, None]),
            action_leads=narrow(ahead[:, :0]),
            context=narrow(ahead[:, :0]),
        )

    def regular_at(self, at: At) -> RegularAt:
        return RegularAt(*torch.from_numpy(self._run(at).regular).unbind())

    def end(self) -> tuple[Tensor, Tensor, Memory]:
        if self._end is None:
            none = torch.empty(0, dtype=torch.long, device="cpu")
            self._run((none, none))
        assert self._end is not None
        state, numbers = self._end
        start, origin = (torch.from_numpy(state.series[name].copy()) for name in ("start", "origin"))
        return start, origin, {name: torch.from_numpy(own) for name, own in numbers.items()}

    def _run(self, at: At, later: Tensor | None = None, planned: Tensor | None = None) -> kernel.Answers:
        """Without the times `later` and their `planned` covariates, only `regular` is answered."""
        (series, slots), (count, length) = (x.numpy() for x in at), self._rows.times.shape
        order = np.argsort(series * (length + 1) + slots, kind="stable")
        firsts = np.searchsorted(series[order], np.arange(count + 1))
        asked = np.empty(0), np.empty((0, 0)), np.empty((0, 0))
        if later is not None and planned is not None:
            asked = later.numpy()[order], _phases(self.settings, later)[order], planned.numpy()[order]
        queries = kernel.Queries(firsts, slots[order], order, *map(np.ascontiguousarray, asked))
        self._end, answers = self._first_state(), self._blank_answers(len(order), len(queries.times))
        kernel.scan(self._tables, self._rows, self._end[0], queries, answers)
        return answers

    def _blank_answers(self, slots: int, pairs: int) -> kernel.Answers:
        channels, rows = self._rows.values.shape[-1], self.settings.recent_rows
        return kernel.Answers(
            regular=np.empty((len(RegularAt._fields), slots, channels)),
            numbers=np.empty((len(kernel.NUMBERS), pairs, channels)),
            times=np.empty((2, pairs)),
            recent=np.empty((pairs, rows, channels)),
            recent_ago=np.empty((pairs, rows)),
            signature=np.empty((pairs, 1 + channels)),
            planned=np.empty((pairs, self._rows.planned.shape[-1])),
            **{name: np.empty((pairs, channels, len(names))) for name, names in self._names().items()},
        )

    def _names(self) -> dict[str, tuple[str, ...]]:
        profiles, covariates = self._tables.profiles, self._rows.planned.shape[-1]
        return _column_names(len(self._tables.seasons), tuple(profiles["forecasts"].tolist()), covariates)

    def _first_state(self) -> tuple[kernel.State, Numbers]:
        """Two views of the same memory. It is a copy, since a past is never changed in place."""
        tables, covariates = self._tables, self._rows.planned.shape[-1]
        count, _, channels = self._rows.values.shape
        step_bins = sum(tables.seasons["bins"].tolist()[:1] + tables.seasons["leap_bins"].tolist())
        number = np.dtype("f8")
        kinds = {
            "series": ((), LAYOUTS.series),
            "planned": ((covariates,), number),
            "recent": ((self.settings.recent_rows, 1 + channels), number),
            "signature": ((2 + channels,), number),
            "channels": ((channels,), LAYOUTS.channel),
            "profiles": ((channels, len(tables.profiles)), LAYOUTS.profile),
            "covariates": ((channels, covariates), LAYOUTS.covariate),
            "jumps": ((channels, 2), LAYOUTS.jumps),
            "step_bins": ((channels, 2, step_bins), LAYOUTS.step_bin),
            "value_bins": ((channels, sum(tables.profiles["bins"].tolist())), LAYOUTS.value_bin),
        }
        records, numbers = {}, {}
        for name, (shape, dtype) in kinds.items():
            numbers[name] = np.zeros((count, math.prod(shape) * dtype.itemsize // number.itemsize))
            if self._memory:
                numbers[name][:] = self._memory[name].numpy()
            records[name] = np.ndarray((count, *shape), dtype, numbers[name])
        return kernel.State(**records), numbers


@cache
def _column_names(seasons: int, forecasts: tuple[int, ...], covariates: int) -> dict[str, tuple[str, ...]]:
    """Of each of the `Columns` of `Pairs`. `forecasts` counts the simple ones of each profile."""
    spans, profiles = len(BASELINE_SPANS), len(forecasts)
    ahead = {
        "season": profiles * len(Reading._fields) * spans,
        "seasonal value": profiles,
        "longer season": max(seasons - 1, 0),
        "covariate": covariates * (spans + 1),
        "simple": 1,
        "seasonal simple": sum(forecasts),
        "seasonal difference": forecasts.count(kernel.FORECASTS) * (len(DIFFERENCE_SPANS) + 1),
        "pending": 1,
        "shift": 1,
    }
    levels, slopes = (f"level {span}" for span in LEVEL_SPANS), (f"slope {span}" for span in STEP_SPANS)
    step_sizes = (f"step size {span}" for span in STEP_SPANS[:-1])
    compared = len(DRIFT_SPANS) - 1 + len(MEAN_SPANS) + sum(forecasts)
    return {
        "past_terms": (*levels, "step", "previous step", *slopes),
        "ahead_terms": tuple(name for name, count in ahead.items() for _ in range(count)),
        "volatility": (*step_sizes, "own scale", *["relative error"] * compared),
        "sampling": ("1 / count", "wait", "gap 1", "gap 3"),
    }


def _phases(settings: Settings, times: Tensor) -> np.ndarray:
    phases = np.empty((*times.shape, len(settings.schema.seasons)))
    for i, season in enumerate(settings.schema.seasons):
        phases[..., i] = season.phase(times).numpy()
    return phases
