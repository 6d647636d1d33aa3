"""`njode forecast`, `sample`, `backtest`, `explain`, `anomalies` and `impute`."""

import argparse
import re
from pathlib import Path
from typing import Any

from lightning_njode.cli.table_options import add_table_options, check_out, format_of, import_modules
from lightning_njode.core import InputError, require, write_csv
from lightning_njode.inference import anomalies, backtest, explain, forecast, impute, sample

_WRITING = ("forecast", "backtest", "anomalies")  # these write as they go, also as Parquet
FUNCTIONS: dict[str, Any] = {
    "forecast": forecast,
    "sample": sample,
    "backtest": backtest,
    "explain": explain,
    "anomalies": anomalies,
    "impute": impute,
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "queries": {"help": "a table with the id and time columns"},
    "horizon": {"help": "how far ahead: a number, or for dates like 7d or 3mo"},
    "step": {"help": "the spacing of the times: a number, or for dates like 1h"},
    "filled": {
        "action": "store_true",
        "help": "write the table in its own shape, with its gaps filled and marked",
    },
    "start": {"help": "the first time to go from, such as the last one in the training table"},
    "origins": {"type": int, "default": 50, "help": "the most origins in a series (default: %(default)s)"},
    "refits": {"type": int, "default": 0, "help": "how often to train again (default: %(default)s)"},
    "draws": {"type": int, "help": "with --filled, so many tables with values that are drawn at random"},
    "level": {
        "type": float,
        "default": 0.9,
        "help": "the probability between lower and upper (default: %(default)s)",
    },
    "quantiles": {"nargs": "+", "metavar": "P", "help": "add a column for each, such as 0.1 0.5"},
    "count": {"type": int, "default": 100, "help": "paths for each series (default: %(default)s)"},
    "seed": {"type": int, "default": 0, "help": "the same seed gives the same draws (default: %(default)s)"},
}
_TAKES = {
    "forecast": ("queries", "horizon", "step", "level", "quantiles"),
    "sample": ("queries", "horizon", "step", "count", "seed"),
    "backtest": ("horizon", "start", "origins", "refits", "level", "quantiles"),
    "explain": ("queries", "horizon", "step"),
    "anomalies": ("start", "level", "quantiles"),
    "impute": ("queries", "step", "filled", "draws", "seed", "level", "quantiles"),
}
_ROWS = {"sample": "values", "impute": "estimates", "explain": "parts", "anomalies": "rows"}


def run_inference(command: str, purpose: str, arguments: list[str]) -> None:
    options = _parser(command, purpose).parse_args(arguments)
    out, asked = options.out, {name: getattr(options, name) for name in _TAKES[command]}
    plot = None
    if command != "anomalies":
        plot = asked["plot"] = out.with_suffix(".png") if options.plot is True else options.plot
    suffix = ".csv" if out.suffix.lower() == ".parquet" else out.suffix
    summary = out.with_name(f"{out.stem}_summary{suffix}") if command == "backtest" else None
    outliers = out.with_name(f"{out.stem}_outliers{suffix}")
    if command in _WRITING:
        asked["out"] = out
    for path in filter(None, (out, summary, outliers)):
        check_out(path, options.checkpoint, options.history, asked.get("queries"), parquet="out" in asked)
    if asked.get("quantiles"):
        asked["quantiles"] = _numbers(asked["quantiles"])
    import_modules(options)
    try:
        table = FUNCTIONS[command](
            options.checkpoint,
            options.history,
            **asked,
            format=format_of(options),
            outliers_file=outliers,
        )
        if "out" not in asked:
            write_csv(out, table)
        if summary is not None:
            scores = table.summary(by=options.by)
            write_csv(summary, scores)
            print(scores, end="\n\n")
    except OSError as error:
        raise InputError(f"Cannot write the result: {error}. Choose another --out or --plot.") from error
    rows = "rows" if asked.get("filled") else _ROWS.get(command, "forecasts")
    print(
        f"Wrote {len(table):,} {rows} to {out}"
        + (f", this summary to {summary}" if summary else "")
        + (f" and a plot to {plot}" if plot else "")
    )


def _numbers(words: list[str]) -> list[float]:
    """0.1 0.5, or "[0.1, 0.5]" as the training commands take lists."""
    parts = re.findall(r"[^\s,\[\]]+", " ".join(words))
    require(
        all(re.fullmatch(r"\d*\.?\d+(e-?\d+)?", part) for part in parts),
        f"--quantiles takes numbers; got {words}.",
    )
    return list(map(float, parts))


def _parser(command: str, purpose: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"njode {command}", description=f"{purpose.capitalize()}.")
    add = parser.add_argument
    add("checkpoint", help="best.ckpt from a run folder")
    add(
        "history",
        metavar="table" if command == "impute" else None,
        help="a table with the training table's columns",
    )
    for name in _TAKES[command]:
        add(f"--{name}", **_OPTIONS[name])
    if command == "backtest":
        add(
            "--by",
            choices=("horizon", "series"),
            default="horizon",
            help="the summary's rows (default: %(default)s)",
        )
    add(
        "--out",
        type=Path,
        default=Path(f"{command}.csv"),
        help=f"the CSV{' or Parquet' * (command in _WRITING)} file to write (default: %(default)s)",
    )
    if command != "anomalies":
        add(
            "--plot",
            nargs="?",
            const=True,
            metavar="FILE",
            help="also draw a picture, by default beside --out",
        )
    add_table_options(parser)
    return parser
