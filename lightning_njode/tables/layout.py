"""What a table's columns mean, and how its cells are spelt."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from lightning_njode.core import Schema, require_choice


@dataclass(frozen=True)
class Format:
    """How a file is spelt. Whatever is left out is detected, and asked for if the file does not settle it.

    Attributes:
        encoding: A code page such as cp1251. UTF-8, UTF-16 and UTF-32 are always recognised.
        decimal: The decimal mark.
        day_first: Whether 01/02/2024 is the first of February.
        time_format: A strftime pattern for the stamps, or `number`.
        time_zone: The zone of stamps that carry none, such as Europe/Zurich. Forecasts use it too.
    """

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    time_format: str | None = None
    time_zone: str | None = None

    def __post_init__(self) -> None:
        require_choice("format.decimal", self.decimal, (".", ",", None))


@dataclass(frozen=True)
class Layout:
    """`TableDataModule` documents the fields. A checkpoint keeps them in `Schema.table`."""

    time_column: list[str]
    id_column: list[str] = field(default_factory=list)
    value_columns: list[str] = field(default_factory=list)
    variable_column: str | None = None
    input_columns: list[str] = field(default_factory=list)
    output_columns: list[str] = field(default_factory=list)
    control_columns: list[str] = field(default_factory=list)
    dose_columns: list[str] = field(default_factory=list)
    known_columns: list[str] = field(default_factory=list)
    context_columns: list[str] = field(default_factory=list)
    categorical_columns: list[str] = field(default_factory=list)
    log_columns: list[str] = field(default_factory=list)
    missing_values: list[str] = field(default_factory=list)
    nonmem: bool | None = None
    format: Format = field(default_factory=Format)
    # What training found, which later tables must match.
    channels: list[str] | None = None
    levels: dict[str, list[str]] | None = None  # of each categorical column
    dates: bool | None = None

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

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def of(cls, schema: Schema) -> "Layout":
        """The training table's layout or, for other data, columns named as in the schema."""
        if schema.table:
            return replace(cls(**schema.table), format=Format(**schema.table["format"]))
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
