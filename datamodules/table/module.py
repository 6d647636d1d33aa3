"""Your own table as a DataModule."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from lightning_njode.core import (
    Schema,
    SeriesSet,
    end_together,
    require,
    require_choice,
    require_positive,
    side_by_side,
)
from lightning_njode.datamodules.base import SeriesDataModule, Splits
from lightning_njode.datamodules.table.meanings import check_meanings, dials_of, read_bounds, screen_of
from lightning_njode.datamodules.table.outcomes import (
    check_outcome_options,
    split_by_outcome,
    warn_if_length_tells,
)
from lightning_njode.datamodules.table.prepared import outliers_file, prepared
from lightning_njode.datamodules.table.profile import schema_of
from lightning_njode.datamodules.table.splitting import (
    fits_split_by_time,
    in_windows,
    log_split,
    sampled,
    split_by_series,
    split_by_time,
    without_untrained,
)
from lightning_njode.tables import (
    Format,
    Labeller,
    Layout,
    Table,
    column_name,
    for_training,
    read_hierarchy,
    read_span,
    read_table,
    time_index_name,
)

Names = list[str | int] | str | int | None  # a hospital's variables are often numbered
_HORIZONS_WITHOUT_DATES = 6  # that series must share for a split by time, since their times may be ages


class TableDataModule(SeriesDataModule):
    """Irregular measurements from a table in memory, or a CSV, TSV, Excel or Parquet file.

    Each `_column` and `_columns` option takes a name or a list of names.

    Args:
        path: A file, a folder or pattern of files, a pandas, polars or Arrow table, or a pandas Series.
        id_column: What tells the series apart. Without it the table is one long series.
        time_column: Numbers or dates. Several columns are joined, such as a date and a time of day.
            If each date has a column of its own, any name for them.
        value_columns: What to forecast. By default, every column that has no other role.
        variable_column: For a long table, the column that names what each value measures. The options
            below then take these names too.
        variables: Which of a long table's variables to forecast. By default all but text and rare ones.
        max_variables: Instead, keep this many of the commonest.
        input_columns: Measurements that are fed in but not forecast.
        output_columns: Those of the values that are forecast but never fed in.
        control_columns: Rates that hold from their row until they change.
        dose_columns: Amounts that are given at an instant, just after the row's measurements.
        known_columns: What is known in advance and acts on its own row: an offer, a holiday, a weather forecast.
        context_columns: Facts about a series. Text is categorical.
        categorical_columns: Context or known columns whose numbers are categories.
        log_columns: Positive, skewed values to model on the log scale.
        count_columns: Values that are whole numbers from zero.
        cumulative_columns: Running totals, such as a meter's readings, which may be reset or replaced.
        angle_columns: Directions in degrees.
        bounds: The limits of values, as in `{"percent": [0, 100]}`. None leaves an end open.
        missing_values: Further codes that mean "no value", such as -200.
        outliers: With `auto`, a code such as -999 that lies far from the data counts as missing, and a forecaster
            discounts a lone zero or slipped decimal point that nothing bears out. `keep` believes every value.
        total_per: The values are amounts. They are summed over each such period, as in `1d`. A period without rows
            is 0, unless its series has fallen silent.
        repeats: How values that share an id and a time are merged: `mean`, `sum` or `last`. By default they are
            averaged, with a warning.
        holidays: A country or region, such as `US` or `DE-BY`, whose public holidays become known inputs.
        hierarchy: Totals to forecast too, each as the id columns that it keeps, as in `[[], ["state"]]`. All forecasts
            then add up.
        label_column: Each series' class, for `table/classify`. It may be empty.
        event_column: The kind of event, or 0 for none, for `table/risk`: of each series, or of each row.
        event_time_column: When that was, or when follow-up or the row's interval ended, spelt as the rows' times are.
            By default the row's own time.
        censored: The value of `event_column` that means no event, if that is not 0 or False.
        nonmem: Read dosing records, as NONMEM and nlmixr2 keep them. By default, if the columns look like it.
        run_in: How many earlier doses stand for steady state.
        format: How the file is spelt, where that cannot be detected.
        horizon: How far ahead you will ask: a number, or for dates a duration such as `28d` or `3mo`. Training,
            scores and intervals then cover that range.
        seasons: The lengths of cycles, spelt like the horizon. Days, weeks, months and years are found from dates.
        split: Hold out whole `series`, or the latest `time`. By default time, for under three series, for those
            that share their dates, and for those that share six horizons of other times. `test` makes the whole
            table the test set, to score a checkpoint on new data.
        val_fraction: The share of series, or of rows, for validation.
        test_fraction: The same for the test.
        window: Models that step through every row train on windows of this many rows, each led in by as
            many earlier ones. By default 64 without ids, else 256.
        batch_size: Series in a batch. By default a fortieth of the training series, between 8 and 256.

    Examples:
        >>> import pandas as pd
        >>> from lightning_njode.datamodules import TableDataModule
        >>> table = pd.DataFrame({"day": range(40), "level": [float(day % 5) for day in range(40)]})
        >>> TableDataModule(table, time_column="day", horizon=2).schema.names["channels"]
        ['level']
    """

    def __init__(
        self,
        path: Any = None,
        *,
        id_column: Names = None,
        time_column: Names = None,
        value_columns: Names = None,
        variable_column: str | None = None,
        variables: Names = None,
        max_variables: int | None = None,
        input_columns: Names = None,
        output_columns: Names = None,
        control_columns: Names = None,
        dose_columns: Names = None,
        known_columns: Names = None,
        context_columns: Names = None,
        categorical_columns: Names = None,
        log_columns: Names = None,
        count_columns: Names = None,
        cumulative_columns: Names = None,
        angle_columns: Names = None,
        bounds: dict[str, list[float | None]] | None = None,
        missing_values: list[float | str] | float | str | None = None,
        outliers: Literal["auto", "keep"] = "auto",
        total_per: str | int | float | None = None,
        repeats: Literal["mean", "sum", "last"] | None = None,
        holidays: str | None = None,
        hierarchy: list[list[str]] | None = None,
        label_column: str | None = None,
        event_column: str | None = None,
        event_time_column: str | None = None,
        censored: str | int | bool | None = None,
        nonmem: bool | None = None,
        run_in: int = 10,
        format: Format = Format(),
        horizon: Any = None,
        seasons: Any = None,
        split: Literal["series", "time", "test"] | None = None,
        val_fraction: float = 0.15,
        test_fraction: float = 0.15,
        window: int | None = None,
        batch_size: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(batch_size=256 if batch_size is None else batch_size, **options)
        require(path is not None, "Name your table with --data.path.")
        time_column = time_column or time_index_name(path)
        require(
            time_column or event_time_column or label_column,
            "Name the table's time column with --data.time_column.",
        )
        require_choice("split", split, ("series", "time", "test", None))
        require_choice("outliers", outliers, ("auto", "keep"))
        require(
            min(val_fraction, test_fraction) > 0 and val_fraction + test_fraction < 1,
            f"val_fraction and test_fraction must be positive and sum to below 1; "
            f"got {val_fraction} and {test_fraction}.",
        )
        require(window is None or window > 1, f"window must be at least 2 rows; got {window}.")
        require_positive(max_variables=max_variables, run_in=run_in)
        require(
            variable_column or not (variables or max_variables),
            "variables and max_variables choose from a long table. Set variable_column, or use value_columns.",
        )
        self.path, self.split = path, split or (None if id_column or label_column or event_column else "time")
        self.fractions, self.window = (val_fraction, test_fraction), window or (256 if id_column else 64)
        self.horizon, several = horizon, isinstance(seasons, list | tuple)
        self.seasons = list(seasons) if several else [seasons] * (seasons is not None)
        self._fit_batch_size = batch_size is None
        self._trained: Schema | None = None  # of the model that the table is read for
        self._outliers_written = False
        self.layout = Layout(
            id_column=_listed(id_column),
            time_column=_listed(time_column),
            value_columns=_listed(value_columns),
            variable_column=variable_column,
            variables=_listed(variables),
            max_variables=max_variables,
            input_columns=_listed(input_columns),
            output_columns=_listed(output_columns),
            control_columns=_listed(control_columns),
            dose_columns=_listed(dose_columns),
            known_columns=_listed(known_columns),
            context_columns=_listed(context_columns),
            categorical_columns=_listed(categorical_columns),
            log_columns=_listed(log_columns),
            count_columns=_listed(count_columns),
            cumulative_columns=_listed(cumulative_columns),
            angle_columns=_listed(angle_columns),
            bounds=read_bounds(bounds),
            missing_values=_listed(missing_values),
            outliers=outliers,
            total_per=None if total_per is None else str(total_per),
            repeats=repeats,
            holidays=holidays,
            label_column=label_column,
            event_column=event_column,
            event_time_column=event_time_column,
            censored=None if censored is None else str(censored),
            nonmem=nonmem,
            run_in=run_in,
            format=Format.of(format),
        )
        check_outcome_options(self.layout, split)
        self.layout = replace(self.layout, hierarchy=read_hierarchy(hierarchy, self.layout))
        require(
            not (self.layout.hierarchy and split == "series"),
            "A total holds the series that split=series would hold out. Set split to time.",
        )

    def setup(self, stage: str | None = None) -> None:
        require(
            stage != "fit" or self.split != "test",
            "split=test is for scoring a checkpoint. Train with series or time.",
        )
        super().setup(stage)
        if self.trainer is not None and self.trainer.is_global_zero and not self._outliers_written:
            self.table.write_outliers(outliers_file(self.trainer.default_root_dir))
            self._outliers_written = True

    def read_like(self, schema: Schema) -> None:
        """Read the table as a model's training table was read, though it lacks some routes or variables."""
        if schema.table and self._loaded is None:
            own, trained = self.layout, Layout.of(schema).with_format(self.layout.format)
            keys = {name: getattr(own, name) for name in ("id_column", "time_column", "missing_values")}
            keys |= {
                name: getattr(trained, name)
                for name in keys
                if set(getattr(trained, name)) & {*trained.implied}
            }
            keys["censored"] = own.censored or trained.censored
            if schema.outcome and len(schema.outcome.columns) > 1 and not own.event_time_column:
                own = replace(
                    own, event_time_column=schema.outcome.columns[1]
                )  # which its time_column may have named
            self.layout, self._trained = replace(trained, **keys).with_outcomes_of(own), schema

    def _read(self) -> Table:
        """Of a large folder that is a sample of the series, unless totals need them all."""
        source, layout = self.source(), self.layout
        return read_table(
            source if layout.hierarchy else for_training(source, layout, bool(self.trainer)), layout
        )

    def load(self) -> tuple[Schema, Splits]:
        whole = self._read()
        check_meanings(whole.layout)
        warn_if_length_tells(whole)
        self.split, splits = self._split_of(whole), self.divide(whole)
        read = whole if self.layout.channels else without_untrained(whole, splits["train"])
        if read is not whole:
            splits = self.divide(read)
        trained = self._trained
        screen = None if trained is None else trained.screen
        if trained is None and self.layout.outliers == "auto":
            screen = screen_of(read, splits)
        table = prepared(read, screen).with_totals()
        if self.layout.cumulative_columns or self.layout.angle_columns:
            table = table.with_dials(
                trained.dials if trained else dials_of(read.layout, self.divide(table)["train"])
            )
        self.table = table
        if table.series is not read.series:
            splits = self.divide(table)
        for name, split in splits.items():
            require(
                (split.history.lengths > 1).any() or self.layout.outcome_columns,
                f"{table.source}: no series in the {name} set has two times. Check id_column, or give more data.",
            )
        schema = schema_of(table, splits["train"], self.horizon, self.seasons, trained)
        log_split(table, schema, self.split, splits["test"])
        if self._fit_batch_size:
            self.batch_size = int(np.clip(len(splits["train"].in_windows(self.window)) // 40, 8, 256))
        return replace(schema, screen=screen, horizons_to_split=self._horizons_to_split(whole)), splits

    def windows(self, name: str, whole: bool) -> SeriesSet:
        if whole and self.schema.outcome:
            return self.splits[name]
        windows = in_windows(self.splits[name], name, self.window, whole)
        return sampled(windows, name, self.seed) if whole and self.split != "test" else windows

    def source(self) -> Any:
        """The file or DataFrame. Override this to assemble one."""
        return self.path

    def divide(self, table: Table) -> Splits:
        split = self._split_of(table)
        if split == "test":
            return dict.fromkeys(("train", "val", "test"), table.series)
        if split == "series":
            divided = split_by_outcome if table.layout.outcome_columns else split_by_series
            return divided(table.series, *self.fractions, self.seed, table.people)
        return split_by_time(table.series, *self.fractions)

    def _split_of(self, table: Table) -> Any:
        """Series that share their dates share shocks too, which a split by series would give away."""
        if self.split is not None or table.layout.outcome_columns:
            return self.split or "series"
        if table.layout.hierarchy:
            return "time"
        horizon = None if self.horizon is None else read_span("horizon", self.horizon, table.clock)
        data, horizons = table.series, self._horizons_to_split(table)
        if horizons:
            shared = horizon is not None and side_by_side(data, horizons * horizon)
        else:
            shared = (side_by_side(data, 0) or end_together(data)) and fits_split_by_time(
                data, *self.fractions, horizon
            )
        return "time" if len(data) < 3 or shared else "series"

    def _horizons_to_split(self, table: Table) -> int:
        """A checkpoint's own, so that it is never tested on rows that it was trained on."""
        if self._trained is not None:
            return self._trained.horizons_to_split
        return 0 if table.layout.dates else _HORIZONS_WITHOUT_DATES

    def label_rows(self, series: np.ndarray, times: np.ndarray) -> pd.DataFrame:
        return self.table.label_rows(series, times)

    @property
    def readings(self) -> Labeller:
        """`label_rows`, with the means to give meters and angles as the table does."""
        return replace(self.table.readings, label=self.label_rows)


def _listed(value: Any) -> list[str]:
    if value is None:
        return []
    return [str(value)] if isinstance(value, str | int | float) else list(map(column_name, value))
