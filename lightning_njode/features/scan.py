"""Runs the summaries' kernel on a batch of rows, and makes `Pairs` of its answers."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_njode.features.harmonics import harmonics
from lightning_njode.features.pairs import Columns, Ends, Pairs
from lightning_njode.features.running import At
from lightning_njode.features.settings import Settings
from lightning_njode.features.tables import constants_table, scale_table, season_tables
from lightning_njode.kernels import summaries as kernel

Numbers = dict[str, np.ndarray]  # each part of the state as [B, ..., numbers in a record]

# The fields of `Pairs` that are not float32.
_OWN_TYPES = dict.fromkeys(("last", "unit", "level", "level_unit"), np.float64) | {"non_negative": np.bool}
_layouts, _column_names = cache(kernel.layouts), cache(kernel.column_names)


class Adjustments(NamedTuple):
    """At some slots, [N, D] each. `kernels/summaries/adjusted.py` has the equation."""

    raw: Tensor  # the last value, accepted or not
    filled: Tensor  # the adjusted value that it stands for
    own_jump: Tensor  # the size of a jump that began in the last row
    gain: Tensor
    offset: Tensor


class Scan:
    """Each question goes through the rows anew, which costs less than keeping the state after every row would.

    Args:
        rows: The fields of `kernel.Observations` but the phases, in model units and float64.
        memory: What `end` has given for the rows before.
    """

    def __init__(self, settings: Settings, rows: dict[str, Tensor], memory: dict[str, Tensor] | None) -> None:
        schema, config = settings.schema, settings.config
        self.settings, self._memory = settings, memory
        self._tables = kernel.Tables(
            constants_table(config, schema, settings.horizon, settings.path.memory),
            scale_table(settings.step_scale, schema),
            *season_tables(config, tuple(schema.seasons)),
        )
        arrays = {name: column.contiguous().numpy() for name, column in rows.items()}
        self._rows = kernel.Observations(phases=self._phases(rows["times"]), **arrays)
        forecasts = tuple(self._tables.profiles["forecasts"].tolist())
        self._names = _column_names(config, forecasts, self._rows.planned.shape[-1])
        self._end: tuple[kernel.State, Numbers] | None = None

    def pairs(self, at: At, later: Tensor, planned: Tensor) -> Pairs:
        """Without their context and late covariates. `planned` [N, covariates] is at the times `later` [N]."""
        settings, later = self.settings, later.double()
        answers = self._run(at, later, planned)
        fields: dict[str, Any] = {
            name: _tensor(x, _OWN_TYPES.get(name, np.float32))
            for name, x in zip(kernel.NUMBERS, answers.numbers, strict=True)
        }
        for name, names in self._names.items():
            fields[name] = Columns(_tensor(getattr(answers, name)), names).without(*settings.config.omitted)
        (start, origin), end, ahead = answers.times, later.numpy(), planned.numpy()
        both = harmonics(settings.schema.seasons, torch.from_numpy(np.append(origin, end))).numpy()
        return Pairs(
            **fields,
            lead=_tensor((end - origin) / settings.horizon),
            recent=_tensor(answers.recent),
            recent_ago=_tensor(answers.recent_ago),
            signature=_tensor(settings.path.from_first_level(answers.signature)),
            harmonics=Ends(_tensor(both[: len(end)]), _tensor(both[len(end) :])),
            ages=Ends(torch.from_numpy(origin - start), torch.from_numpy(end - start)),
            times=Ends(torch.from_numpy(origin), later),
            covariates=Ends(_tensor(answers.planned), _tensor(np.where(np.isnan(ahead), 0, ahead))),
            actions=_tensor(ahead[:, :0, None]),
            action_leads=_tensor(ahead[:, :0]),
            context=_tensor(ahead[:, :0]),
        )

    def adjustments_at(self, at: At) -> Adjustments:
        return Adjustments(*torch.from_numpy(self._run(at).adjusted).unbind())

    def steps(self) -> Tensor:
        """[B, L, D], of the adjusted series, in expected steps. They are NaN where no value was accepted."""
        return torch.from_numpy(self._run(with_steps=True).steps)

    def end(self) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """Each series' start and last origin, [B] each, and the state to carry on."""
        if self._end is None:
            self._run()
        assert self._end is not None
        state, numbers = self._end
        start, origin = (torch.from_numpy(state.series[name].copy()) for name in ("start", "origin"))
        return start, origin, {name: torch.from_numpy(own) for name, own in numbers.items()}

    def _run(
        self,
        at: At | None = None,
        later: Tensor | None = None,
        planned: Tensor | None = None,
        with_steps: bool = False,
    ) -> kernel.Answers:
        """Without the times `later` and their `planned` covariates, only `adjusted` is answered."""
        series, slots = np.zeros((2, 0), np.int64) if at is None else (x.numpy() for x in at)
        count, length = self._rows.times.shape
        order = np.argsort(series * (length + 1) + slots, kind="stable")
        firsts = np.searchsorted(series[order], np.arange(count + 1))
        asked = np.empty(0), np.empty((0, 0)), np.empty((0, 0))
        if later is not None and planned is not None:
            asked = later.numpy()[order], self._phases(later)[order], planned.numpy()[order]
        queries = kernel.Queries(firsts, slots[order], order, *map(np.ascontiguousarray, asked))
        self._end, answers = (
            self._first_state(),
            self._blank_answers(len(order), len(queries.times), with_steps),
        )
        kernel.scan(self._tables, self._rows, self._end[0], queries, answers)
        return answers

    def _blank_answers(self, slots: int, pairs: int, with_steps: bool) -> kernel.Answers:
        channels, rows = self._rows.values.shape[-1], self.settings.recent_rows
        return kernel.Answers(
            adjusted=np.empty((len(Adjustments._fields), slots, channels)),
            numbers=np.empty((len(kernel.NUMBERS), pairs, channels)),
            times=np.empty((2, pairs)),
            recent=np.empty((pairs, rows, channels)),
            recent_ago=np.empty((pairs, rows)),
            signature=np.empty((pairs, 1 + channels)),
            planned=np.empty((pairs, self._rows.planned.shape[-1])),
            steps=np.full(self._rows.values.shape if with_steps else (0, 0, 0), np.nan),
            **{name: np.empty((pairs, channels, len(names))) for name, names in self._names.items()},
        )

    def _first_state(self) -> tuple[kernel.State, Numbers]:
        """Two views of the same memory. It is a copy, since a past is never changed in place."""
        tables, layouts, covariates = (
            self._tables,
            _layouts(self.settings.config),
            self._rows.planned.shape[-1],
        )
        count, _, channels = self._rows.values.shape
        step_bins = sum(tables.seasons["bins"].tolist()[:1] + tables.seasons["leap_bins"].tolist())
        number = np.dtype("f8")
        kinds = {
            "series": ((), layouts.series),
            "planned": ((covariates,), number),
            "recent": ((self.settings.recent_rows, 1 + channels), number),
            "signature": ((2 + channels,), number),
            "channels": ((channels,), layouts.channel),
            "profiles": ((channels, len(tables.profiles)), layouts.profile),
            "covariates": ((channels, covariates), layouts.covariate),
            "jumps": ((channels, 2), layouts.jumps),
            "step_bins": ((channels, 2, step_bins), layouts.step_bin),
            "value_bins": ((channels, sum(tables.profiles["bins"].tolist())), layouts.value_bin),
        }
        records, numbers = {}, {}
        for name, (shape, dtype) in kinds.items():
            numbers[name] = np.zeros((count, *shape, dtype.itemsize // number.itemsize))
            if self._memory:
                numbers[name][:] = self._memory[name].numpy()
            records[name] = np.ndarray((count, *shape), dtype, numbers[name])
        return kernel.State(**records), numbers

    def _phases(self, times: Tensor) -> np.ndarray:
        seasons = self.settings.schema.seasons
        phases = np.empty((*times.shape, len(seasons)))
        for i, season in enumerate(seasons):
            phases[..., i] = season.phase(times).numpy()
        return phases


def _tensor(x: np.ndarray, dtype: Any = np.float32) -> Tensor:
    return torch.from_numpy(x.astype(dtype))
