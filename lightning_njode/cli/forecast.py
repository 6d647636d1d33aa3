"""`njode forecast`."""

import argparse
from pathlib import Path

from lightning_njode.cli.table_options import add_table_options, check_out, format_of, import_modules
from lightning_njode.core import InputError, write_csv
from lightning_njode.inference import forecast


def run_forecast(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    out = options.out
    plot = out.with_suffix(".png") if options.plot is True else options.plot
    check_out(out, options.checkpoint, options.history, options.queries)
    import_modules(options)
    asked = {name: getattr(options, name) for name in ("queries", "horizon", "step", "level")}
    try:
        table = forecast(options.checkpoint, options.history, **asked, plot=plot, format=format_of(options))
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
        help="instead, how far beyond each series' last measurement: a number, or for dates like 7d or 3mo",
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
    add_table_options(parser)
    return parser
