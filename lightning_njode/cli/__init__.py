"""The `njode` command."""

import logging
import sys
from importlib.metadata import version
from pathlib import Path

from lightning_njode.cli.config_files import bundled_names
from lightning_njode.cli.messages import explain
from lightning_njode.cli.training import TrainingCLI
from lightning_njode.errors import InputError, NumericalError, suggestion

_COMMANDS = {
    "fit": "train a model, then test its best checkpoint",
    "validate": "score a checkpoint on the validation set",
    "test": "score a checkpoint on the test set",
    "predict": "write a checkpoint's forecasts of the test set",
    "forecast": "forecast from a checkpoint and a table of your own",
    "configs": "list the bundled configs",
}


def main(arguments: list[str] | None = None) -> None:
    """Run one command. Bad input ends with one message and status 2, and a numerical failure with 1."""
    command, *options = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if str(Path.cwd()) not in sys.path:  # so that a config can name a class in the user's own file
        sys.path.append(str(Path.cwd()))
    _report_plainly()
    try:
        _dispatch(command, options)
    except Exception as error:
        message = explain(error)
        if message is None:
            raise
        print(f"njode: error: {message}", file=sys.stderr)
        raise SystemExit(1 if isinstance(error, NumericalError) else 2) from None


def _dispatch(command: str, options: list[str]) -> None:
    if command in ("-h", "--help"):
        lines = "\n".join(f"  {name:<10}{purpose}" for name, purpose in _COMMANDS.items())
        print(f"usage: njode COMMAND [options]\n\n{lines}\n\nFor options, run: njode COMMAND --help")
    elif command == "--version":
        print(version("lightning-njode"))
    elif command == "configs":
        print("\n".join(bundled_names()))
    elif command == "forecast":
        from lightning_njode.cli.forecast import run_forecast

        run_forecast(options)
    elif command in _COMMANDS:
        TrainingCLI([command, *options])
    else:
        raise InputError(
            f"There is no command {command!r}.{suggestion(command, _COMMANDS)} See `njode --help`."
        )


def _report_plainly() -> None:
    """Show this library's notices, and only Lightning's warnings."""
    notices = logging.getLogger("lightning_njode")
    notices.setLevel(logging.INFO)
    if not notices.hasHandlers():
        notices.addHandler(logging.StreamHandler())
    for name in ("lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.seed"):
        logging.getLogger(name).setLevel(logging.WARNING)
