"""One clear message for an error that is the user's to fix."""

import inspect
import re
from argparse import ArgumentError
from dataclasses import fields, is_dataclass
from pydoc import locate

from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException

from lightning_njode.core import InputError, NumericalError, suggestion

_UNKNOWN = r"(?:Option '|does not accept option '|unrecognized arguments: -*)([^\s'=]+)"
_BOILERPLATE = (
    r"Parser key|Does not valid|Subtypes|Errors:|Given value|Problem with|Expected a path|.*NoneType'>$"
)


def plain_message(error: BaseException) -> str | None:
    """None if the error looks like a bug, whose traceback is worth seeing."""
    cause: BaseException | None = error
    while cause is not None:  # jsonargparse wraps what constructors raise
        if isinstance(cause, InputError | NumericalError | MisconfigurationException):
            return re.sub(r" HINT: .*", "", str(cause))
        cause = cause.__cause__
    return _condense(str(error)) if isinstance(error, ArgumentError) else None


def _condense(report: str) -> str:
    """jsonargparse reports every alternative that it tried, at every level. Keep the option and the reason."""
    path = re.findall(r'Parser key "([^"]+)"', report) + re.findall(r"Group '([^']+)'", report)
    if unknown := re.search(_UNKNOWN, report):
        classes = [locate(name) for name in re.findall(r"class_path '([\w.]+)'", report)] or [Trainer]
        near = suggestion(unknown[1].split(".")[-1], _option_names(classes[-1]))
        if not path and unknown[1] in inspect.signature(Trainer).parameters:
            near = f" Did you mean --trainer.{unknown[1]}?"
        elif re.search("unrecognized arguments: [^-]", report):
            near = ' A list is written as "[first, second]".'
        return (
            f"There is no option {'.'.join([*path, unknown[1]])}.{near} Add --print_config to see them all."
        )
    lines = (line.strip(" -") for line in report.splitlines())
    reasons = dict.fromkeys(line for line in lines if line and not re.match(_BOILERPLATE, line))
    reason = re.sub(r"<class '([\w.]+)'>|typing\.", r"\1", "; ".join(reasons)).replace(
        "Expected a Literal", "Expected one of "
    )
    given = re.search(r"Given value: (.{1,40})$", report, re.MULTILINE)
    suffix = (
        f". Got value: {given[1]}"
        if given and "Got value" not in reason and "NestedArg" not in given[1]
        else ""
    )
    if re.search("Expected a str.*(True|False|None)", reason + suffix):
        suffix += '. YAML reads NO, ON and the like as booleans, so quote them: \'["NO", "NO2"]\''
    return f"{'.'.join(path)}: {reason}{suffix}" if path else reason


def _option_names(owner: object) -> set[str]:
    names = {"config", "ckpt_path", "monitor", "patience", "min_delta", "seed_everything"}
    for cls in getattr(owner, "__mro__", ()):
        for parameter in inspect.signature(cls.__init__).parameters.values():
            group = fields(parameter.default) if is_dataclass(parameter.default) else ()
            names |= {parameter.name, *(field.name for field in group)}
    return names
