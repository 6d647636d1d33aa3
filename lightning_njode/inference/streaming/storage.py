"""The file of a `Streams`: the model, the kept rows and the pasts, as plain values that run no code."""

import io
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils._pytree import keystr, tree_flatten_with_path, tree_unflatten

from lightning_njode.core import InputError, atomic, checkpoints, files, migrations, require
from lightning_njode.inference.requests import example_batch
from lightning_njode.inference.streaming.history import History
from lightning_njode.inference.streaming.pasts import Pasts
from lightning_njode.kernels import CHART
from lightning_njode.models.base import Filter, Forecaster
from lightning_njode.tables import Activity, Arrivals, Layout

_KEY = "lightning_njode.streams"
_FORMAT = 2
_REBUILD = "Make the streams again from the model and the history."


def save(path: files.Location, pasts: Pasts, arrivals: Arrivals, charts: np.ndarray | None) -> None:
    history, store, clock = pasts.history, pasts.settled, arrivals.clock
    content = {
        _KEY: _FORMAT,
        "model": pasts.model._as_checkpoint(),
        "rows": _tensors(history.rows),
        "times": _tensors({"final": history.final, "settled": history.settled}),
        "thinned": history.thinned,
        "past": {name: leaf for name, leaf in _leaves(store.nest)[0].items() if isinstance(leaf, Tensor)},
        "store": _tensors({"places": store.places, "until": store.until}),
        "held": _tensors(arrivals.held),
        "series": _tensors({"since": arrivals.since, "latest": arrivals.latest}),
        "window": arrivals.window,
        "digests": arrivals.digests,
        "activity": _tensors(arrivals.activity._asdict()),
        "ids": torch.frombuffer(bytearray(arrivals.ids.to_parquet(index=False)), dtype=torch.uint8),
        "clock": clock and asdict(replace(clock, dtype=clock.dtype is not None and str(clock.dtype))),
        "already_totals": arrivals.already_totals,
        "charts": None if charts is None else torch.from_numpy(charts.reshape(-1).view(np.float64)),
    }
    torch.save(content, packed := io.BytesIO())  # writing to a file itself, torch would hide why that failed
    with atomic(path) as partial:
        partial.write_bytes(packed.getbuffer())


def load(path: files.Location, arguments: dict[str, Any]) -> tuple[Pasts, Arrivals, np.ndarray | None]:
    content = migrations.streams_of(_read(path), _KEY)
    torch.save(content["model"], checkpoint := io.BytesIO())
    checkpoint.seek(0)
    checkpoint.name = str(path)  # for messages
    model = Forecaster.load_from_checkpoint(checkpoint, **arguments)
    pasts = Pasts(model)
    pasts.history = History(
        model.schema, _arrays(content["rows"]), **_arrays(content["times"]), thinned=content["thinned"]
    )
    pasts.settled.places, pasts.settled.until = _arrays(content["store"]).values()
    if content["past"]:
        pasts.settled.nest = _nested(content, model, path)
    arrivals = Arrivals.restored(
        Layout.of(model.schema),
        pd.read_parquet(io.BytesIO(content["ids"].numpy())),
        content["clock"],
        held=_arrays(content["held"]),
        already_totals=content["already_totals"],
        window=content["window"],
        digests=content["digests"],
        **_arrays(content["series"]),
        activity=Activity(**_arrays(content["activity"])) if content["activity"] else Activity.empty(),
    )
    if content["charts"] is None:
        return pasts, arrivals, None
    return (
        pasts,
        arrivals,
        content["charts"].double().numpy().view(CHART).reshape(-1, len(model.schema.channels)),
    )


def _read(path: files.Location) -> dict[str, Any]:
    require(files.is_file(path), f"{path}: this is not a file. Name one that Streams.save wrote.")
    with files.open_to_read(path) as file:
        try:
            checkpoints.require_intact(file)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # a damaged archive can raise nearly any type
            raise InputError(
                f"{path} cannot be read as streams: it is damaged or cut short, is another kind of file, or "
                f"holds code, which is never run. Copy the file again. {_REBUILD}"
            ) from error
    require(
        isinstance(content, dict) and isinstance(content.get(_KEY), int),
        f"{path} was not written by Streams.save. To start from a checkpoint, call Streams(path).",
    )
    require(
        content[_KEY] <= _FORMAT,
        f"{path} has format {content[_KEY]}, from a newer lightning-njode; this one reads up to {_FORMAT}. "
        "Upgrade the package.",
    )
    return content


def _nested(content: dict[str, Any], model: Forecaster, path: files.Location) -> Any:
    """The nest holds classes, which a file must not name. So the model makes one, and the tensors are put in."""
    assert isinstance(model, Filter)
    batch = example_batch(model.schema)
    with model.evaluating():
        example = model.resume(batch, batch.times[:, :0])[1]
    leaves, structure = _leaves(example)
    like = {name: leaf for name, leaf in leaves.items() if isinstance(leaf, Tensor)}
    stored = migrations.past_of(content, _KEY, like, checkpoints.description_of(content["model"]))
    for name in (
        stored.keys() & like.keys()
    ):  # a field that a later release has added to a record starts at zero
        if like[name].ndim > 2 and (added := like[name].shape[-1] - stored[name].shape[-1]) > 0:
            stored[name] = torch.nn.functional.pad(stored[name], (0, added))
    shapes = [{name: leaf.shape[1:] for name, leaf in own.items()} for own in (like, stored)]
    require(
        shapes[0] == shapes[1],
        f"{path} holds a state that this version of {type(model).__name__} cannot go on from. {_REBUILD}",
    )
    return tree_unflatten((leaves | stored).values(), structure)


def _leaves(nest: Any) -> tuple[dict[str, Any], Any]:
    leaves, structure = tree_flatten_with_path(nest)
    return {keystr(keys): leaf for keys, leaf in leaves}, structure


def _tensors(arrays: dict[str, np.ndarray]) -> dict[str, Tensor]:
    return {name: torch.from_numpy(np.ascontiguousarray(array)) for name, array in arrays.items()}


def _arrays(tensors: dict[str, Tensor]) -> dict[str, Any]:
    return {name: tensor.numpy() for name, tensor in tensors.items()}
