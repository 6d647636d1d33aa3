"""`njode report`."""

import argparse
from pathlib import Path

from lightning_njode.cli.table_options import add_table_options, format_of, import_modules
from lightning_njode.core import InputError
from lightning_njode.inference import report


def run_report(purpose: str, arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("njode report", description=f"{purpose[0].upper()}{purpose[1:]}.")
    add = parser.add_argument
    add("checkpoint", help="best.ckpt from a run folder")
    add("table", help="a table with the training table's columns")
    add(
        "--queries", help="a table of what to forecast, with any known columns (default: the trained horizon)"
    )
    add("--start", help="where the check of the model begins (default: the last fifth of the times)")
    add("--out", type=Path, default=Path("report.html"), help="the page to write (default: %(default)s)")
    add_table_options(parser)
    options = parser.parse_args(arguments)
    import_modules(options)
    asked = {"queries": options.queries, "start": options.start, "format": format_of(options)}
    try:
        print(f"Wrote {report(options.checkpoint, options.table, options.out, **asked)}")
    except OSError as error:
        raise InputError(f"Cannot write the report: {error}. Choose another --out.") from error
