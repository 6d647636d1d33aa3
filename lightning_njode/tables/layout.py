"""What a table's columns mean, and how its cells are spelt."""

import codecs
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Literal

from lightning_njode.core import InputError, Schema, require, require_choice, suggestion
from lightning_njode.tables.cells import among
from lightning_njode.tables.clock import Clock
from lightning_njode.tables.rhythm import Rhythm

EMPTY = "(empty)"  # the category of a known text column's empty cells
_LIMIT = r"[<>]=? *[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?"


@dataclass(frozen=True)
class Format:
    """How a file is spelt. Whatever is left out is detected, and asked for if the file does not settle it.

    Attributes:
        encoding: The code page of text that is not UTF-8, UTF-16 or UTF-32, such as cp1251. By default cp1252.
        decimal: The decimal mark.
        day_first: Whether 01/02/2024 is the first of February.
        time_format: A strftime pattern for the stamps, `%s` for Unix times in any unit, `excel` for serial dates,
            or `number`.
        time_zone: The zone of stamps that carry none, such as Europe/Zurich. Forecasts use it too.
        sheet: A workbook's sheet, by name or by number from 1.
        skip_rows: How many rows to leave out at the top of a file, or a list of row numbers from 1.
        censored: Words for values beyond a limit, each with that limit, as in `{"Low": "<40"}`.

    Examples:
        >>> from lightning_njode.datamodules import Format
        >>> Format(decimal=",", day_first=True, skip_rows=[2]).skip_rows
        [2]
    """

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    time_format: str | None = None
    time_zone: str | None = None
    sheet: str | int | None = None
    skip_rows: int | list[int] | None = None
    censored: dict[str, str] | None = None

    @classmethod
    def of(cls, given: "Format | Mapping[str, Any] | None") -> "Format":
        """From what a `format` argument may be: a `Format`, its fields by name, or None."""
        if isinstance(given, Format):
            return given
        names = [own.name for own in fields(cls)]
        require(
            given is None or isinstance(given, Mapping),
            f"format takes a Format or a dictionary; got {given!r}.",
        )
        for name in given or ():
            require(
                name in names,
                f"format has no {name!r}.{suggestion(str(name), names)} It has {', '.join(names)}.",
            )
        return cls(**given or {})

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
            except LookupError:
                raise InputError(
                    f"format.encoding {self.encoding!r} is unknown. Use a name like cp1251."
                ) from None
        require_choice("format.decimal", self.decimal, (".", ",", None))
        rows = self.skip_rows
        if isinstance(rows, tuple | range):
            object.__setattr__(self, "skip_rows", rows := list(rows))
        counted = rows is None or (type(rows) is int and rows >= 0)
        require(
            counted or (isinstance(rows, list) and all(type(row) is int and row > 0 for row in rows)),
            f"format.skip_rows must be a number of rows, or a list of row numbers from 1; got {rows!r}.",
        )
        words = self.censored or {}
        require(
            isinstance(words, dict) and all(re.fullmatch(_LIMIT, str(limit)) for limit in words.values()),
            f"format.censored must give each word a limit, as in {{'Low': '<40', 'High': '>400'}}; got {words!r}.",
        )


@dataclass(frozen=True)
class Dosing:
    """The routes and endpoints of a training table's dosing records."""

    amount_column: str | None = None
    route_column: str | None = None
    boluses: list[str] = field(default_factory=list)  # their routes
    infusions: list[str] = field(default_factory=list)
    endpoint_column: str | None = None
    endpoints: list[str] = field(default_factory=list)
    day_column: str | None = None  # day numbers, if the time column holds the hours of those days

    @property
    def bolus_names(self) -> list[str]:
        return [self._on_route(str(self.amount_column), route) for route in self.boluses]

    @property
    def infusion_names(self) -> list[str]:
        return [self._on_route("RATE", route) for route in self.infusions]

    def channel(self, column: str, endpoint: str) -> str:
        return f"{column}_{endpoint}" if len(self.endpoints) > 1 else column

    def _on_route(self, name: str, route: str) -> str:
        return f"{name}_{route}" if len({*self.boluses, *self.infusions}) > 1 else name


@dataclass(frozen=True)
class Layout:
    """`TableDataModule` documents the fields. A checkpoint keeps them in `Schema.table`."""

    time_column: list[str]
    id_column: list[str] = field(default_factory=list)
    value_columns: list[str] = field(default_factory=list)
    variable_column: str | None = None
    variables: list[str] = field(default_factory=list)
    max_variables: int | None = None
    input_columns: list[str] = field(default_factory=list)
    output_columns: list[str] = field(default_factory=list)
    control_columns: list[str] = field(default_factory=list)
    dose_columns: list[str] = field(default_factory=list)
    known_columns: list[str] = field(default_factory=list)
    context_columns: list[str] = field(default_factory=list)
    categorical_columns: list[str] = field(default_factory=list)
    log_columns: list[str] = field(default_factory=list)
    count_columns: list[str] = field(default_factory=list)
    cumulative_columns: list[str] = field(default_factory=list)
    angle_columns: list[str] = field(default_factory=list)
    bounds: dict[str, list[float | None]] = field(default_factory=dict)  # [lower, upper]; None is open
    missing_values: list[str] = field(default_factory=list)
    outliers: str = "keep"
    total_per: str | None = None
    repeats: str | None = None  # None averages with a warning or, with `total_per`, sums
    holidays: str | None = None
    hierarchy: list[list[str]] = field(default_factory=list)
    label_column: str | None = None
    event_column: str | None = None
    event_time_column: str | None = None
    censored: str | None = None
    nonmem: bool | None = None
    run_in: int = 10
    format: Format = field(default_factory=Format)
    # What training found, which later tables must match.
    channels: list[str] | None = None
    levels: dict[str, list[str]] | None = None  # of each categorical column
    outcome_names: list[str] | None = None  # the classes, or the kinds of event
    recurring: bool = False  # whether a series goes on after an event, so that its events are inputs too
    implied: list[str] = field(
        default_factory=list
    )  # the columns that the reader adds, as for a row for each subject
    dates: bool | None = None
    zone: str | None = None
    unit: float | None = None
    dosing: Dosing | None = None  # None with `nonmem` in checkpoints of format 1, which knew only boluses
    skipped_rows: dict[str, int] = field(
        default_factory=dict
    )  # checksums, by the numbers in `format.skip_rows`
    step: float | None = None  # the usual time between measurements
    rhythm: Rhythm | None = field(default=None, repr=False)  # of the rows, under `total_per`
    shared_stamps: bool = True  # whether, under `total_per`, several amounts of a series ever have one time
    holiday_span_ends: bool = False  # whether a row's time is the last day of its span, and not the first
    holiday_span: str = "1d"  # the time that a row stands for
    holiday_dates: dict[str, str] = field(default_factory=dict)  # one date of each holiday, by name
    beside_holidays: bool = False  # whether the days before and after them are known inputs too

    def __post_init__(self) -> None:
        require_choice("repeats", self.repeats, ("mean", "sum", "last", None))

    @property
    def training(self) -> bool:
        """Whether this is for a training table, which settles what the options leave open."""
        return self.channels is None

    @property
    def clock(self) -> Clock | None:
        """The training table's."""
        return None if self.dates is None else Clock(self.dates, self.zone, unit=self.unit)

    @property
    def amounts(self) -> list[str]:
        """The channels that `total_per` and `repeats` may sum: all but the inputs."""
        return [name for name in self.channels or () if not among(name, self.input_columns)]

    @property
    def control_names(self) -> list[str]:
        return self.control_columns + (self.dosing.infusion_names if self.dosing else [])

    @property
    def dose_names(self) -> list[str]:
        split = {self.dosing.amount_column: self.dosing.bolus_names} if self.dosing else {}
        return [name for column in self.dose_columns for name in split.get(column, [column])]

    @property
    def event_names(self) -> list[str]:
        """Of the further doses that mark each kind of event, if events recur."""
        names = self.outcome_names or [] if self.recurring else []
        return [f"earlier {self.event_column}" + f"={name}" * (len(names) > 1) for name in names]

    @property
    def other_columns(self) -> list[str]:
        """The variables that are not forecast."""
        return (
            self.input_columns
            + self.control_columns
            + self.dose_columns
            + self.known_columns
            + self.context_columns
        )

    @property
    def named_columns(self) -> list[str]:
        """All that options name, but for the id and the time."""
        named = [*self.value_columns, *self.other_columns, *self.outcome_columns]
        return [*named, *filter(None, [self.variable_column])]

    @property
    def summed_columns(self) -> list[str]:
        """Those in which a value must count once."""
        summed = self.total_per is not None or self.repeats == "sum"
        return self.dose_columns + (self.value_columns if summed else [])

    @property
    def local_zone(self) -> str | None:
        return self.format.time_zone or self.zone

    @property
    def outcome_columns(self) -> list[str]:
        return list(filter(None, (self.label_column, self.event_column, self.event_time_column)))

    def with_outcomes_of(self, other: "Layout | None") -> "Layout":
        """A checkpoint keeps no outcome's columns, so that a history need not have them and is not read for them.

        Only those of events that recur stay.
        """
        if self.recurring and not (other and other.outcome_columns):
            return self
        names = ("label_column", "event_column", "event_time_column")
        return replace(self, **{name: other and getattr(other, name) for name in names})  # type: ignore[arg-type]

    def with_format(self, format: Format | None) -> "Layout":
        """With whatever `format` sets in place of this layout's own."""
        given: dict[str, Any] = {
            name: value for name, value in vars(Format.of(format)).items() if value is not None
        }
        return replace(self, format=replace(self.format, **given)) if given else self

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def of(cls, schema: Schema) -> "Layout":
        """The training table's layout or, for other data, columns named as in the schema."""
        if schema.table:
            dosing, rhythm = schema.table.get("dosing"), schema.table.get("rhythm")
            parts: dict[str, Any] = {
                "format": Format(**schema.table["format"]),
                "dosing": dosing and Dosing(**dosing),
                "rhythm": rhythm and Rhythm(**rhythm),
            }
            return cls(**schema.table | parts)
        names = schema.names
        return cls(
            time_column=["time"],
            id_column=["id"],
            value_columns=names["channels"],
            control_columns=names["controls"],
            dose_columns=names["doses"],
            context_columns=names["context"],
            known_columns=names["known"],
            nonmem=False,
            channels=names["channels"],
            levels={},
            dates=False,
        )
