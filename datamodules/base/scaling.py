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

    Controls and doses are scaled but not shifted, so zero still means none.

    Args:
        train: The training series.
        channels: The names of their values.
        controls: The names of their controls.
        doses: The names of their doses.
        context: The names of their context features.
        known: The names of what is known ahead.
        log: The channels to model on the log scale.
        trim: The share of each tail that is clipped before the scale is measured.
        standardize: False leaves the channels in their own units.
        **attributes: Fields of the `Schema` to set as given.
    """
    values, mask = train.column("values"), train.column("mask").numpy()
    measured = [values.numpy()[:, i][own] for i, own in enumerate(mask.T)]
    variables = [
        _standard(name, torch.from_numpy(x), name in log, trim)
        for name, x in zip(channels, measured, strict=True)
    ]
    if "censored" in train.history.columns:
        sides = train.column("censored").numpy()
        variables = [
            _with_marginal(own, measured[i], sides[mask[:, i], i]) for i, own in enumerate(variables)
        ]
    if not standardize:
        variables = [replace(variable, center=0.0, scale=1.0) for variable in variables]
    features = (
        train.static.get("context") if "context" in train.static or not context else train.column("context")
    )
    gaps = train.gaps().numpy()
    fitted = Schema(
        channels=tuple(variables),
        controls=tuple(_sized(name, train.column("control")[:, i]) for i, name in enumerate(controls)),
        doses=tuple(_sized(name, train.column("dose")[:, i]) for i, name in enumerate(doses)),
        context=tuple(_standard(name, features[:, i], if_constant=1.0) for i, name in enumerate(context)),  # type: ignore[index]
        known=tuple(
            _standard(name, train.column("known")[:, i], if_constant=1.0) for i, name in enumerate(known)
        ),
        time_unit=10 * _typical(gaps[gaps > 0]),
        partial=bool((mask != mask[:, :1]).any()),
        longest_gap=float(gaps.max()) if len(gaps) else 0.0,
        shortest_gap=float(np.quantile(gaps[gaps > 0], 0.05)) if gaps.any() else 0.0,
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
        return Variable(name, log=log, mean=float(log), size=0)
    x = np.log(raw) if log else raw
    if trim:
        low, high = np.quantile(x, [trim, 1 - trim])
        x = x.clip(low, high) if low < high else x
    center = float(x.mean())
    scale = float(x.std()) if np.ptp(x) > 1e-14 * abs(center) else if_constant * (abs(center) or 1.0)
    return Variable(name, center, scale, log, float(raw.mean()), size=len(raw))


def _with_marginal(variable: Variable, values: np.ndarray, sides: np.ndarray) -> Variable:
    """Fit a normal and a log-normal distribution with the censored values as bounds, and keep the likelier."""
    from scipy.stats import CensoredData, norm  # slow to import

    values, sides = (column[:: len(values) // 20_000 + 1] for column in (values, sides))
    if not sides.any() or not np.ptp(values):
        return variable
    fits = []
    for logged in [True] if variable.log else [False, True] if values.min() > 0 else [False]:
        x = np.log(values) if logged else values
        z = (x - x.mean()) / x.std()
        exact, below, above = (z[np.sign(sides) == side] for side in (0, -1, 1))
        fitted = norm(*norm.fit(CensoredData(exact, left=below, right=above)))
        stretch = np.log(x.std() * values[sides == 0] ** logged).sum()
        likelihood = (
            fitted.logpdf(exact).sum() - stretch + fitted.logcdf(below).sum() + fitted.logsf(above).sum()
        )
        fits.append(
            (likelihood, logged, (float(x.mean() + x.std() * fitted.mean()), float(x.std() * fitted.std())))
        )
    _, skewed, marginal = max(fits)
    return replace(variable, marginal=marginal, skewed=skewed)


def _sized(name: str, column: Tensor) -> Variable:
    given = column[torch.nan_to_num(column) != 0].double()
    return Variable(name, scale=float(given.square().mean().sqrt()) if len(given) else 1.0)


def _typical(gaps: np.ndarray) -> float:
    """The mean gap, which bounds the total number of steps, without letting a few huge gaps set it."""
    return float(gaps.clip(max=np.quantile(gaps, 0.99, method="lower")).mean()) if len(gaps) else 0.1
