"""Option groups and other arguments, and their plain form in checkpoints."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

from lightning_njode.core import require


@dataclass(frozen=True)
class Options:
    """A group of constructor arguments that a checkpoint can store as plain values."""

    known: ClassVar[dict[str, type["Options"]]] = {}

    def __init_subclass__(cls) -> None:
        Options.known[cls.__name__] = cls


class Rebuildable:
    """An object that a checkpoint can store as the name of its class and its constructor's plain arguments."""

    known: ClassVar[dict[str, type]] = {}
    _arguments: dict[str, Any]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        Rebuildable.known[f"{cls.__module__}.{cls.__qualname__}"] = cls

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        instance, names = super().__new__(cls), list(inspect.signature(cls.__init__).parameters)[1:]
        vars(instance)["_arguments"] = dict(zip(names, args, strict=False)) | kwargs
        return instance

    def as_option(self) -> dict[str, Any]:
        """As a config names it."""
        return {
            "class_path": f"{type(self).__module__}.{type(self).__qualname__}",
            "init_args": to_plain(self._arguments),
        }


def to_plain(value: Any) -> Any:
    """A constructor argument as plain values. Raises TypeError for anything else, such as a function."""
    if isinstance(value, Options):
        return {"options": type(value).__name__} | {
            f.name: to_plain(getattr(value, f.name)) for f in fields(value)
        }
    if isinstance(value, Rebuildable):
        return {"rebuild": value.as_option()}
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (tuple if isinstance(value, tuple) else list)(map(to_plain, value))
    for kind in (bool, int, float, str):
        if isinstance(value, kind):
            return kind(value)
    if value is None:
        return None
    return value.item() if hasattr(value, "dtype") and value.ndim == 0 else _refuse(value)


def plain_part(values: Mapping[str, Any]) -> dict[str, Any]:
    """`to_plain` of each entry that has a plain form."""
    plain = {}
    for name, value in values.items():
        with suppress(TypeError):
            plain[name] = to_plain(value)
    return plain


def _refuse(value: Any) -> Any:
    raise TypeError(f"{type(value).__name__} is not a plain value")


def from_plain(value: Any) -> Any:
    if isinstance(value, dict) and value.get("options") in Options.known:
        return Options.known[value["options"]](**{k: v for k, v in value.items() if k != "options"})
    if isinstance(value, dict) and value.keys() == {"rebuild"}:
        name, arguments = value["rebuild"]["class_path"], value["rebuild"]["init_args"]
        require(
            name in Rebuildable.known,
            f"The checkpoint needs the class {name}. Import it first (`njode forecast --import MODULE`): a checkpoint "
            "never imports code.",
        )
        return Rebuildable.known[name](**{key: from_plain(own) for key, own in arguments.items()})
    if isinstance(value, list | tuple):
        return type(value)(map(from_plain, value))
    return value
