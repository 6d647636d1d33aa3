"""A table as a model gets it: within its bounds, without wrong values, and with meters and angles continuous."""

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
from lightning_njode.datamodules.table.meanings import impossible, possible_range
from lightning_njode.datamodules.table.readings import Dial, Readings, made_continuous
from lightning_njode.tables import Table

log = logging.getLogger(__name__)

_SHOWN = 5  # values that the log names


@dataclass(frozen=True)
class Prepared(Table):
    """A table whose wrong values are masked. Its `label_rows` are `readings`, which `labelled` restores values with."""

    findings: Findings
    readings: Readings

    @property
    def label_rows(self) -> Readings:
        return self.readings

    def with_dials(self, dials: Mapping[int, Dial]) -> "Prepared":
        series, offsets = made_continuous(self.series, dials)
        return replace(self, series=series, readings=replace(self.readings, dials=dials, offsets=offsets))

    def outliers(self) -> pd.DataFrame:
        """The id and time columns of each value that is set aside, then `variable`, `value`, `reason` and `row`."""
        wrong = self.findings.wrong
        keys = self.label_rows(wrong["series"].to_numpy(), wrong["time"].to_numpy())
        columns = {
            "variable": np.array(self.layout.channels, object)[wrong["channel"]],
            "value": wrong["value"].to_numpy(),
            "reason": np.array(REASONS, object)[wrong["reason"]],
            "row": self._source_rows(wrong["row"].to_numpy(), wrong["channel"].to_numpy()),
        }
        return keys.rename(columns={name: f"{name}_key" for name in columns}).assign(**columns)

    def _source_rows(self, stamps: np.ndarray, channels: np.ndarray) -> Any:
        """`source_row` for many values at once."""
        sources, numbers = self.sources, pd.Series(pd.NA, range(len(stamps)), "Int64")
        for channel in np.unique(channels):
            rows = np.arange(len(sources.stamps))[sources.measuring[(self.layout.channels or [])[channel]]]
            rows = rows[np.isin(sources.stamps[rows], stamps)]
            firsts = pd.Series(sources.numbers[rows], dtype="Int64").groupby(sources.stamps[rows]).first()
            numbers[channels == channel] = firsts.reindex(stamps[channels == channel]).array
        return (
            numbers.astype(object).map(sources.name, na_action="ignore").array
            if sources.origins
            else numbers.array
        )

    def write_outliers(self, path: files.Location | None) -> None:
        if path is not None and self.findings.any_wrong:
            write_csv(path, self.outliers())
            log.warning(f"The values that are set aside are listed in {path}.")

    def log_outliers(self) -> None:
        if not self.findings.any_wrong:
            return
        rows, total = self.outliers(), int(self.series.column("mask").sum()) + len(self.findings.wrong)
        shown = [
            f"{name} = {value:g} at {', '.join(map(str, keys))} (row {row}, {reason})"
            for *keys, name, value, reason, row in rows.head(_SHOWN).itertuples(index=False)
        ]
        more = f"; and {len(rows) - _SHOWN:,} more" * (len(rows) > _SHOWN)
        codes = rows.loc[rows["reason"] == REASONS[0], "value"].value_counts()
        repeated = ", ".join(f"{code:.10g}" for code in codes.index[codes > 1])
        advice = f" If they always mean no value, set missing_values to [{repeated}]." * bool(repeated)
        log.warning(
            f"{self.source}: {len(rows):,} of {total:,} values cannot be right, and are neither used nor scored: "
            f"{'; '.join(shown)}{more}.{advice} To believe every value, train with outliers=keep."
        )


def prepared(table: Table, screen: Screen | None) -> Prepared:
    """Without a `screen`, every value is believed. Meters and angles are left for `with_dials`."""
    require_possible(table, screen)
    findings = find_outliers(table.series, screen)
    readings = Readings(table.label_columns, table.layout.channels or [], {}, {})
    believed = replace(table, series=findings.removed_from(table.series))
    result = Prepared(**vars(believed), findings=findings, readings=readings)
    result.log_outliers()
    return result


def outliers_file(root: files.Location) -> files.Location:
    """A Trainer without a folder of its own must not write among the user's files."""
    folder = files.located(root)
    return files.joined(folder, "lightning_logs/outliers.csv" if folder == Path.cwd() else "outliers.csv")


def require_possible(table: Table, screen: Screen | None) -> None:
    for channel, name in enumerate(table.layout.channels or ()):
        least, most = possible_range(table.layout, name)
        if np.isinf([least, most]).all():
            continue
        values, times, series, rows = measured(table.series, channel)
        outside = (values < least) | (values > most)
        if screen is not None and screen.limits[channel] is not None:
            outside &= ~looks_like_code(values)
        if outside.any():
            first = np.flatnonzero(outside)[:1]
            place = ", ".join(map(str, table.label_rows(series[first], times[first]).iloc[0]))
            row = table.sources.name(table.source_row(rows[first[0]], channel))
            more = f" {outside.sum() - 1:,} more values are like it." * bool(outside.sum() > 1)
            raise InputError(
                f"{table.source}, row {row}, at {place}: {impossible(table.layout, name, values[first[0]])}{more}"
            )
