"""The `njode` command. What needs no torch answers before the other rooms are imported."""

import gc
import sys
from importlib.metadata import version

from lightning_njode.configs import bundled_names

_COMMANDS = {
    "fit": "train a model, then test its best checkpoint",
    "validate": "score a checkpoint on the validation set",
    "test": "score a checkpoint on the test set",
    "predict": "write a checkpoint's forecasts of the test set",
    "forecast": "forecast from a checkpoint and a table of your own",
    "sample": "draw whole futures from a checkpoint and a table",
    "backtest": "forecast a table from its own past, beside what happened",
    "explain": "split a forecast, or a probability, into its parts",
    "anomalies": "raise alarms for spikes, drops and drifts in a table",
    "report": "write one HTML page on a checkpoint's forecasts of a table",
    "classify": "give the probability of each series' class",
    "risk": "give the probability of each series' event within a horizon",
    "time_to_event": "give the time that each series has left",
    "importance": "rank the variables by how much they matter to a model",
    "impute": "fill the gaps of a table, from the rows on both sides",
    "configs": "list the bundled configs",
}


def main(arguments: list[str] | None = None) -> None:
    """Run one command. Bad input ends with one message and status 2, and a numerical failure with 1."""
    command, *options = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help"):
        lines = "\n".join(f"  {name:<15}{purpose}" for name, purpose in _COMMANDS.items())
        print(f"usage: njode COMMAND [options]\n\n{lines}\n\nFor options, run: njode COMMAND --help")
    elif command == "--version":
        print(version("lightning-njode"))
    elif command == "configs":
        print("\n".join(bundled_names()))
    else:
        # The imports make some 750,000 lasting objects, which the collector would go through again and again.
        own_process = arguments is None and gc.isenabled()
        if own_process:
            gc.disable()
        from lightning_njode.cli.dispatch import dispatch

        if own_process:
            gc.freeze()
            gc.enable()
        dispatch(command, options, _COMMANDS)
