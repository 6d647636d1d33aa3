"""Fitting a `Schema` to training data."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_njode.core import Batch, Schema, SeriesSet, Variable


def fit_schema(
    train: SeriesSet,
    channels: Sequence[str],
    *,
    controls: Sequence[str] = (),
    doses: Sequence[str] = (),
    context: Sequence[str] = (),
    known: Sequence[str] = (),
    log: Collection[str] = (),
    trim: float = 0.0,
    standardize: bool = True,
    **attributes: Any,
) -> Schema:
    """Standardise every column, and make the time unit ten typical gaps unless `attributes` give one.

    Controls and doses are scaled but not shifted, so zero still means none. `trim` is the share of each
    tail that is clipped before the scale is measured.
    """
    values, mask, rows = train.history.columns["values"], train.history.columns["mask"], train.history.rows()
    variables = [
        _standard(name, values[rows, i][mask[rows, i]], name in log, trim) for i, name in enumerate(channels)
    ]
    if not standardize:
        variables = [replace(variable, center=0.0, scale=1.0) for variable in variables]
    features = (
        train.static.get("context") if "context" in train.static or not context else train.column("context")
    )
    gaps = train.gaps()
    fitted = Schema(
        channels=tuple(variables),
        controls=tuple(_sized(name, train.column("control")[:, i]) for i, name in enumerate(controls)),
        doses=tuple(_sized(name, train.column("dose")[:, i]) for i, name in enumerate(doses)),
        context=tuple(_standard(name, features[:, i], if_constant=1.0) for i, name in enumerate(context)),  # type: ignore[index]
        known=tuple(
            _standard(name, train.column("known")[:, i], if_constant=1.0) for i, name in enumerate(known)
        ),
        time_unit=10 * _typical(gaps[gaps > 0].numpy()),
        partial=bool((mask[rows].any(-1) != mask[rows].all(-1)).any()),
        longest_gap=float(gaps.max()) if len(gaps) else 0.0,
    )
    return replace(fitted, lifts=_lifts(train, fitted), **attributes)


def _lifts(train: SeriesSet, schema: Schema) -> tuple[tuple[float, ...], ...]:
    """Regress each channel's steps on those of the known variables. Steps are free of a series' own level."""
    if not schema.known:
        return ()
    times, values, mask, known = (train.column(name)[None] for name in ("times", "values", "mask", "known"))
    plain = Schema(schema.channels, known=schema.known)
    rows, effects = plain.scale(Batch(times, values, mask, known=known), torch.float64), []
    assert rows.known is not None
    for column, seen in zip(rows.values[0].T, mask[0].T, strict=True):
        within = train.history.series()[seen].diff() == 0
        x, y = (part[seen].diff(dim=0)[within] for part in (rows.known[0].nan_to_num(), column))
        effects.append(torch.linalg.solve(x.T @ x + torch.eye(len(schema.known)), x.T @ y))
    return tuple(map(tuple, torch.stack(effects, 1).tolist()))


def _standard(
    name: str, column: Tensor, log: bool = False, trim: float = 0.0, if_constant: float = 1e-3
) -> Variable:
    """A column that is constant, but for rounding, has a scale of `if_constant` times its size."""
    raw = column[~column.isnan()].double().numpy()
    if not len(raw):
        return Variable(name, log=log, mean=float(log))
    x = np.log(raw) if log else raw
    low, high = np.quantile(x, [trim, 1 - trim])
    x = x.clip(low, high) if low < high else x
    center = float(x.mean())
    scale = float(x.std()) if np.ptp(x) > 1e-14 * abs(center) else if_constant * (abs(center) or 1.0)
    return Variable(name, center, scale, log, float(raw.mean()))


def _sized(name: str, column: Tensor) -> Variable:
    given = column[torch.nan_to_num(column) != 0].double()
    return Variable(name, scale=float(given.square().mean().sqrt()) if len(given) else 1.0)


def _typical(gaps: np.ndarray) -> float:
    """The mean gap, which bounds the total number of steps, without letting a few huge gaps set it."""
    return float(gaps.clip(max=np.quantile(gaps, 0.99, method="lower")).mean()) if len(gaps) else 0.1
