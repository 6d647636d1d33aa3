"""A table as a model gets it: within its bounds, without codes, with doubts marked, and with continuous meters."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lightning_njode.core import (
    REASONS,
    Findings,
    InputError,
    Screen,
    files,
    find_outliers,
    looks_like_code,
    measured,
    write_csv,
)
from lightning_njode.core.outliers import CODE
from lightning_njode.datamodules.table.meanings import coded_dose, impossible, possible_range
from lightning_njode.datamodules.table.readings import Dial, Readings, made_continuous
from lightning_njode.tables import Table, with_totals

log = logging.getLogger(__name__)

_SHOWN = 5  # values that the log names


@dataclass(frozen=True)
class Prepared(Table):
    """A screened table. Its `label_rows` are `readings`, which `labelled` restores values with."""

    findings: Findings
    readings: Readings

    @property
    def label_rows(self) -> Readings:
        return self.readings

    def with_dials(self, dials: Mapping[int, Dial]) -> "Prepared":
        series, offsets = made_continuous(self.series, dials)
        return replace(self, series=series, readings=replace(self.readings, dials=dials, offsets=offsets))

    def with_totals(self) -> "Prepared":
        """Those of any hierarchy. They come after the screen, so that no code gets into them."""
        if not self.layout.hierarchy:
            return self
        table = with_totals(self)
        return replace(table, readings=replace(self.readings, label=table.label_columns))

    def outliers(self) -> pd.DataFrame:
        """The id and time columns of each code and doubted value, then `variable`, `value`, `reason` and `row`.

        The last column, `treated_as`, is `missing` or `doubted`.
        """
        found, history = self.findings.listed(), self.series.history
        rows, variables = found["row"].to_numpy(), found["variable"].to_numpy()
        keys = self.label_rows(history.series().numpy()[rows], history.columns["times"].numpy()[rows])
        names = [self.variable_names[column][i] for column, i in zip(found["column"], variables, strict=True)]
        columns = {
            "variable": np.array(names, object),
            "value": found["value"].to_numpy(),
            "reason": np.array(REASONS, object)[found["reason"]],
            "row": self._source_rows(rows, np.where(found["column"] == "values", variables, -1)),
            "treated_as": np.where(found["reason"] == CODE, "missing", "doubted").astype(object),
        }
        return keys.rename(columns={name: f"{name}_key" for name in columns}).assign(**columns)

    def _source_rows(self, stamps: np.ndarray, channels: np.ndarray) -> Any:
        """`source_row` for many values at once. For a covariate, whose channel is -1, the first row of its stamp."""
        sources, numbers = self.sources, pd.Series(pd.NA, range(len(stamps)), "Int64")
        for channel in np.unique(channels):
            rows = np.arange(len(sources.stamps))
            if channel >= 0:
                rows = rows[sources.measuring[(self.layout.channels or [])[channel]]]
            rows = rows[np.isin(sources.stamps[rows], stamps)]
            firsts = pd.Series(sources.numbers[rows], dtype="Int64").groupby(sources.stamps[rows]).first()
            numbers[channels == channel] = firsts.reindex(stamps[channels == channel]).array
        return (
            numbers.astype(object).map(sources.name, na_action="ignore").array
            if sources.origins
            else numbers.array
        )

    def write_outliers(self, path: files.Location | None) -> None:
        if path is not None and self.findings:
            write_csv(path, self.outliers())
            log.warning(f"The codes and the doubted values are listed in {path}.")

    def log_outliers(self) -> None:
        if not self.findings:
            return
        rows = self.outliers()
        codes, doubted = (rows[rows["treated_as"] == own] for own in ("missing", "doubted"))
        if len(codes):
            counts = codes["value"].value_counts()
            repeated = ", ".join(f"{code:.10g}" for code in counts.index[counts > 1])
            advice = f" If they always mean no value, set missing_values to [{repeated}]." if repeated else ""
            log.warning(
                f"{self.source}: {len(codes):,} values are codes far from the data, and count as missing: "
                f"{_named(codes)}.{advice} To believe every value, train with outliers=keep."
            )
        if len(doubted):
            log.warning(
                f"{self.source}: nothing bears out {len(doubted):,} values, so they are doubted. Forecasts do not "
                f"build on them, but they are scored: {_named(doubted)}."
            )


def _named(outliers: pd.DataFrame) -> str:
    shown = [
        f"{name} = {value:g} at {', '.join(map(str, keys))} (row {row}, {reason})"
        for *keys, name, value, reason, row, _ in outliers.head(_SHOWN).itertuples(index=False)
    ]
    if len(outliers) > _SHOWN:
        shown.append(f"and {len(outliers) - _SHOWN:,} more")
    return "; ".join(shown)


def prepared(table: Table, screen: Screen | None) -> Prepared:
    """Without a `screen`, every value is believed. Meters and angles are left for `with_dials`."""
    require_possible(table, screen)
    series, findings = find_outliers(table.series, screen)
    readings = Readings(table.label_columns, table.layout.channels or [], {}, {})
    result = Prepared(**vars(replace(table, series=series)), findings=findings, readings=readings)
    result.log_outliers()
    return result


def outliers_file(root: files.Location) -> files.Location:
    """A Trainer without a folder of its own must not write among the user's files."""
    folder = files.located(root)
    return files.joined(folder, "lightning_logs/outliers.csv" if folder == Path.cwd() else "outliers.csv")


def require_possible(table: Table, screen: Screen | None) -> None:
    if screen is not None and "dose" in screen.ranges:
        _require_real_doses(table, screen)
    for channel, name in enumerate(table.layout.channels or ()):
        least, most = possible_range(table.layout, name)
        if np.isinf([least, most]).all():
            continue
        values, times, series, rows = measured(table.series, channel)
        outside = (values < least) | (values > most)
        if screen is not None:
            outside &= ~looks_like_code(values)
        if outside.any():
            first = np.flatnonzero(outside)[:1]
            place = ", ".join(map(str, table.label_rows(series[first], times[first]).iloc[0]))
            row = table.sources.name(table.source_row(rows[first[0]], channel))
            more = f" {outside.sum() - 1:,} more values are like it." * bool(outside.sum() > 1)
            raise InputError(
                f"{table.source}, row {row}, at {place}: {impossible(table.layout, name, values[first[0]])}{more}"
            )


def _require_real_doses(table: Table, screen: Screen) -> None:
    history = table.series.history
    doses = history.columns["dose"].numpy()
    stamps, columns = screen.codes_in("dose", doses).nonzero()
    if len(stamps):
        first = stamps[:1]
        place = table.label_rows(
            history.series().numpy()[first], history.columns["times"].numpy()[first]
        ).iloc[0]
        rows = table.sources.numbers[table.sources.stamps == stamps[0]]
        row = f", row {table.sources.name(int(rows[0]))}" if len(rows) else ""
        problem = coded_dose(table.dose_names[columns[0]], doses[stamps[0], columns[0]])
        raise InputError(f"{table.source}{row}, at {', '.join(map(str, place))}: {problem}")
