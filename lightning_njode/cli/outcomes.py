"""`njode classify`, `risk`, `time_to_event` and `importance`."""

import argparse
from pathlib import Path
from typing import Any

from lightning_njode.cli.table_options import add_table_options, check_out, format_of, import_modules
from lightning_njode.core import InputError, write_csv
from lightning_njode.inference import classify, importance, risk, time_to_event

_START = (
    "a time up to which there was no event, or a table of one for each id (default: each series' last row)"
)
# Each command's function, its table, and its own options.
QUESTIONS: dict[str, tuple[Any, str, dict[str, str]]] = {
    "classify": (
        classify,
        "a table with the training table's columns, with or without the label",
        {"queries": "a table with the id and time columns (default: each series' last row)"},
    ),
    "risk": (
        risk,
        "a table with the training table's columns, with or without the event's",
        {
            "horizon": "how far beyond the start: a number, or for dates like 30d (default: that of training)",
            "start": _START,
            "step": "the spacing of times up to the horizon",
        },
    ),
    "time_to_event": (
        time_to_event,
        "a table with the training table's columns, with or without the event's",
        {"horizon": "the cap: a number, or for dates like 30d (default: that of training)", "start": _START},
    ),
    "importance": (importance, "rows that training has not seen, with any outcomes", {}),
}
_ROWS = {"importance": "variables", "time_to_event": "times"}


def run_question(command: str, purpose: str, arguments: list[str]) -> None:
    options = _parser(command, purpose).parse_args(arguments)
    function, _, own = QUESTIONS[command]
    out, asked = options.out, {name: getattr(options, name) for name in own}
    if command not in _ROWS:
        asked["plot"] = out.with_suffix(".png") if options.plot is True else options.plot
    if command != "importance":
        asked["outliers_file"] = out.with_stem(f"{out.stem}_outliers")
    for path in filter(None, (out, asked.get("outliers_file"))):
        check_out(path, options.checkpoint, options.table, asked.get("queries"), asked.get("start"))
    import_modules(options)
    try:
        table = function(options.checkpoint, options.table, **asked, format=format_of(options))
        write_csv(out, table)
    except OSError as error:
        raise InputError(f"Cannot write the result: {error}. Choose another --out or --plot.") from error
    rows = _ROWS.get(command, "probabilities")
    print(
        f"Wrote {len(table):,} {rows} to {out}"
        + f" and a plot to {asked.get('plot')}" * bool(asked.get("plot"))
    )


def _parser(command: str, purpose: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"njode {command}", description=f"{purpose.capitalize()}.")
    _, table, own = QUESTIONS[command]
    parser.add_argument("checkpoint", help="best.ckpt from a run folder")
    parser.add_argument("table", help=table)
    for name, meaning in own.items():
        parser.add_argument(f"--{name}", help=meaning)
    parser.add_argument(
        "--out", type=Path, default=Path(f"{command}.csv"), help="the CSV file (default: %(default)s)"
    )
    if command not in _ROWS:
        parser.add_argument(
            "--plot", nargs="?", const=True, metavar="FILE", help="also draw a few series over time"
        )
    add_table_options(parser)
    return parser
