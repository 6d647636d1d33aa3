"""Running a command that needs the library, and reporting what went wrong."""

import logging
import sys
from pathlib import Path

from lightning_njode.cli.inference import FUNCTIONS, run_inference
from lightning_njode.cli.outcomes import QUESTIONS, run_question
from lightning_njode.cli.report import run_report
from lightning_njode.core import NumericalError, require, suggestion


def dispatch(command: str, options: list[str], known: dict[str, str]) -> None:
    if str(Path.cwd()) not in sys.path:  # so that a config can name a class in the user's own file
        sys.path.append(str(Path.cwd()))
    _report_plainly()
    try:
        require(
            command in known,
            f"There is no command {command!r}.{suggestion(command, known)} See `njode --help`.",
        )
        if command in FUNCTIONS:
            run_inference(command, known[command], options)
        elif command in QUESTIONS:
            run_question(command, known[command], options)
        elif command == "report":
            run_report(known[command], options)
        else:
            from lightning_njode.training import run_command  # which a forecast need not wait for

            run_command([command, *options])
    except Exception as error:
        from lightning_njode.training import plain_message

        message = plain_message(error)
        if message is None:
            raise
        print(f"njode: error: {message}", file=sys.stderr)
        raise SystemExit(1 if isinstance(error, NumericalError) else 2) from None


def _report_plainly() -> None:
    """Show this library's notices, and only Lightning's warnings."""
    notices = logging.getLogger("lightning_njode")
    notices.setLevel(logging.INFO)
    if not notices.hasHandlers():
        notices.addHandler(logging.StreamHandler())
    for name in ("lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.seed"):
        logging.getLogger(name).setLevel(logging.WARNING)
