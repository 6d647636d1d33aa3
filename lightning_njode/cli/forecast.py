"""`njode forecast`."""

import argparse
import importlib
from pathlib import Path

from lightning_njode.core import InputError, require, write_csv
from lightning_njode.datamodules import Format
from lightning_njode.inference import forecast


def run_forecast(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    out = options.out
    plot = out.with_suffix(".png") if options.plot is True else options.plot
    inputs = {Path(path).resolve() for path in (options.checkpoint, options.history, options.queries) if path}
    require(out.resolve() not in inputs, f"--out {out} would overwrite an input. Choose another name.")
    require(not out.is_dir(), f"--out {out} is a folder. Name a file.")
    require(
        out.suffix.lower() in (".csv", ".txt", ""),
        f"--out {out}: forecasts are written as CSV. End the name in .csv.",
    )
    for module in options.modules:
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise InputError(
                f"--import {module}: {error}. Name a module in this folder, without .py."
            ) from error
    day_first = None if options.day_first is None else options.day_first == "true"
    spelling = Format(options.encoding, options.decimal, day_first, options.time_format, options.time_zone)
    asked = {name: getattr(options, name) for name in ("queries", "horizon", "step", "level")}
    try:
        table = forecast(options.checkpoint, options.history, **asked, plot=plot, format=spelling)
        write_csv(out, table)
    except OSError as error:
        raise InputError(f"Cannot write the result: {error}. Choose another --out or --plot.") from error
    print(f"Wrote {len(table):,} forecasts to {out}" + (f" and a plot to {plot}" if plot else ""))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("njode forecast", description="Forecast from a checkpoint and a table.")
    add = parser.add_argument
    add("checkpoint", help="best.ckpt from a run folder")
    add("history", help="a table with the training table's columns")
    add("--queries", help="a table with the id and time columns")
    add(
        "--horizon",
        help="instead, how far beyond each series' last measurement: a number, or for dates like 7d",
    )
    add("--step", help="the spacing of forecasts up to the horizon")
    add("--out", type=Path, default=Path("forecast.csv"), help="the CSV file to write (default: %(default)s)")
    add(
        "--level",
        type=float,
        default=0.9,
        help="the probability between lower and upper (default: %(default)s)",
    )
    add(
        "--plot", nargs="?", const=True, metavar="FILE", help="draw the first series, by default beside --out"
    )
    add(
        "--import",
        dest="modules",
        action="append",
        default=[],
        metavar="MODULE",
        help="where your model class is",
    )
    spelling = parser.add_argument_group("how the tables are spelt, if that cannot be detected").add_argument
    spelling("--format.encoding", dest="encoding")
    spelling("--format.decimal", dest="decimal", choices=(".", ","), metavar="MARK")
    spelling("--format.day_first", dest="day_first", choices=("true", "false"))
    spelling("--format.time_format", dest="time_format")
    spelling("--format.time_zone", dest="time_zone")
    return parser
