"""The members' networks as a program for the compiled kernel. `Network.forward` is the definition."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_njode.kernels import feedforward
from lightning_njode.kernels.feedforward import Block, Program
from lightning_njode.models.anchored.components.neural.network import (
    PER_CHANNEL,
    Network,
    NetworkOutputs,
)
from lightning_njode.models.anchored.inputs.standardiser import NetworkInputs
from lightning_njode.models.base import packed_form
from lightning_njode.models.stacking.predictions import LARGEST_LOG_SCALE
from lightning_njode.numerics import distributions

_FEW_PAIRS = 128  # for which a second launch costs more than sharing their origins saves

Columns = dict[str, np.ndarray]  # [N, features] each
Given = dict[str, Block]
Writer = Callable[[Program, Network, Given], None]
_programs: dict[Any, Program] = {}  # by architecture. They hold no weights


def run(networks: Sequence[Network], parameters: list[Tensor], inputs: NetworkInputs) -> Tensor:
    """[members, D, outputs, N], for `named`. `parameters` are those of one network after another."""
    members, first, (count, channels) = _Members(networks, parameters), networks[0], inputs.base.shape
    known, row, ahead = _columns(inputs, first.step_size)
    size, noisy = channels * sum(PER_CHANNEL), first.training and first.noise
    if noisy:
        features = sum(x.shape[1] for x in known.values())
        outputs = members.run(_whole, size, known | row | ahead, noisy=features)
    elif torch.is_grad_enabled() or count <= _FEW_PAIRS:
        outputs = members.run(_whole, size, known | row | ahead)
    else:
        # The jump and the ODE's slopes depend on the origin alone, and an origin's pairs mostly come in a run.
        at_origin = {"level": known["level"], "origin": known["origin"]} | row
        rows = np.concatenate(list(at_origin.values()), 1)
        opens = np.append(True, (rows[1:] != rows[:-1]).any(1))
        path_size = (1 + ahead["steps"].shape[1]) * first.cell.wiring.hidden_size
        paths = members.run(_path_alone, path_size, {name: x[opens] for name, x in at_origin.items()})
        outputs = members.run(_from_given_path, size, known | ahead, own=(paths.numpy(), opens.cumsum() - 1))
    return outputs.view(len(networks), channels, -1, count)


def named(outputs: Tensor) -> NetworkOutputs:
    """From [..., D, outputs, N] to fields of [..., N, D, ...]."""
    change, log_scales, quantiles = outputs.movedim(-1, -3).split_with_sizes(PER_CHANNEL, -1)
    return NetworkOutputs(change.squeeze(-1), log_scales, quantiles)


def _columns(inputs: NetworkInputs, step_size: float) -> tuple[Columns, Columns, Columns]:
    """The features, what is known of the last row, and the rest. NumPy's small operations cost a third of torch's."""
    given = {name: x.numpy() for name, x in vars(inputs).items() if x is not None}
    recent, gaps, count = given["recent"][:, 0], given["gaps"], len(given["base"])
    measured, starts = ~np.isnan(recent), step_size * np.arange(math.ceil(1 / step_size), dtype=np.float32)
    known = {name: given[name] for name in ("level", "origin", "later")}
    row = {
        "row": np.concatenate([measured, np.sqrt(gaps[:, :1])], 1),
        "values": np.where(measured, recent, 0),
    }
    ahead = {
        "steps": np.minimum(np.maximum(gaps[:, 1:] - starts, 0), step_size),
        "base": given["base"],
        "level terms": given["level_term"].reshape(count, -1),
        "terms": given["terms"].reshape(count, -1),
    }
    return known, row, ahead


class _Members:
    def __init__(self, networks: Sequence[Network], parameters: list[Tensor]) -> None:
        self.first, self.parameters = networks[0], parameters
        self.told = np.array([bool(network.levels) for network in networks], np.float32)

    def run(
        self,
        write: Writer,
        outputs: int,
        columns: Columns,
        noisy: int = 0,
        own: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Tensor:
        """The program that `write` makes, on the `columns`: [members, outputs, N].

        Args:
            noisy: How many of the first features get the noise of training.
            own: Further inputs of each member, [members, features, K], and each pair's place among the K.
        """
        shared = np.empty(
            (sum(x.shape[1] for x in columns.values()), len(next(iter(columns.values())))), "f4"
        )
        np.concatenate([x.T for x in columns.values()], out=shared)
        unshared, places = own or (np.empty((len(self.told), 0, 0), np.float32), np.arange(shared.shape[1]))
        sizes = {"own": unshared.shape[1]} | {name: x.shape[1] for name, x in columns.items()}
        inputs = feedforward.Inputs(self.told, unshared, places, shared, noisy, self.first.noise)
        return feedforward.run(self._program(write, outputs, sizes), packed_form(self.parameters), inputs)

    def _program(self, write: Writer, outputs: int, sizes: dict[str, int]) -> Program:
        network, parameters = self.first, self.parameters[: len(self.parameters) // len(self.told)]
        activations = tuple(mlp.activation for mlp in (*network.cell.children(), network.head))
        shapes = tuple(parameter.shape for parameter in parameters)
        key = (write, tuple(sizes.values()), network.step_size, network.config.term_gain, activations, shapes)
        if key not in _programs:
            program = Program(parameters, sum(sizes.values()), outputs)
            write(program, network, dict(zip(sizes, program.inputs.split(*sizes.values()), strict=True)))
            _programs[key] = program
        return _programs[key]


def _whole(program: Program, network: Network, given: Given) -> None:
    _from_path(program, network, _path(program, network, given), given)


def _path_alone(program: Program, network: Network, given: Given) -> None:
    path = _path(program, network, given)
    for target, part in zip(program.outputs.chunks(len(path)), path, strict=True):
        program.add_product(target, part, program.filled(np.ones(1)))


def _from_given_path(program: Program, network: Network, given: Given) -> None:
    _from_path(program, network, given["own"].chunks(1 + given["steps"].size), given)


def _path(program: Program, network: Network, given: Given) -> list[Block]:
    """The hidden state after the jump, and its slope in each of Euler's steps up to the horizon."""
    cell, values = network.cell, given["values"]
    drive = _first_layer(program, cell.jump, [values], known=_origin(program, given))
    program.add_linear(drive, network.row.weight, given["row"])
    start = _other_layers(program, cell.jump, drive)
    slopes: list[Block] = []
    length = program.filled(np.array([network.step_size]))
    for step in range(math.ceil(1 / network.step_size)):
        hidden = _moved(program, start, slopes, [length] * step) if step else start
        elapsed = program.filled(np.array([step * network.step_size]))
        slopes.append(_mlp(program, cell.field, [values, hidden, elapsed]))
    return [start, *slopes]


def _from_path(program: Program, network: Network, path: list[Block], given: Given) -> None:
    start, *slopes = path
    hidden = _moved(program, start, slopes, given["steps"].chunks(len(slopes)))
    state = _mlp(program, network.cell.readout, [hidden])
    head = _mlp(program, network.head, [state], known=[*_origin(program, given), given["later"]])
    _from_head(program, network, head, given)


def _origin(program: Program, given: Given) -> list[Block]:
    return [program.product(given["level"], program.switch), given["origin"]]


def _moved(program: Program, start: Block, slopes: list[Block], lengths: list[Block]) -> Block:
    hidden = program.product(start, program.filled(np.ones(1)))
    for slope, length in zip(slopes, lengths, strict=True):
        program.add_product(hidden, slope, length)
    return hidden


def _from_head(program: Program, network: Network, head: Block, given: Given) -> None:
    """Into the program's outputs, one channel after another."""
    channels = given["base"].size
    level_terms = program.product(given["level terms"], program.switch).chunks(channels)
    terms = list(zip(level_terms, given["terms"].chunks(channels), strict=True))
    by_channel, gates = head.split(head.size - network.config.mixtures, network.config.mixtures)
    mixed = program.zeros(network.config.mixtures)
    program.add_linear(mixed, network.mix.weight, *(part for own in terms for part in own))
    from_others = program.add_linear(
        program.zeros(channels), network.unmix.weight, program.product(gates, mixed)
    )
    one = program.filled(np.ones(1))
    for i, (level_term, others) in enumerate(terms):
        own = by_channel.chunks(channels)[i]
        change, log_scales, log_slopes, of_level, of_others = own.split(*PER_CHANNEL, 1, others.size)
        results = program.outputs.chunks(channels)[i].split(*PER_CHANNEL)
        addends = [given["base"].chunks(channels)[i], change, from_others.chunks(channels)[i]]
        program.add_linear(results[0], np.ones((1, len(addends))), *addends)
        products = [program.product(of_level, level_term), program.product(of_others, others)]
        program.add_linear(results[0], np.full((1, 1 + others.size), network.config.term_gain), *products)
        program.add_product(results[1], log_scales, one)
        mean = program.add_linear(program.zeros(1), np.full((1, 2), 0.5), log_scales.detach())
        scale = program.exp(mean.detach(), most=LARGEST_LOG_SCALE)
        program.add_product(results[2], _quantiles_from_slopes(program, log_slopes), scale)


def _quantiles_from_slopes(program: Program, raw: Block) -> Block:
    """`distributions.quantiles_from_slopes`: each knot is the middle one, plus or minus the rises between the two."""
    middle = raw.size // 2
    below, centre, above = raw.split(middle, 1, middle)
    heights = np.tri(raw.size, raw.size - 1, -1) * np.diff(distributions.SCORES)
    weights = np.column_stack([heights - heights[middle], np.ones(raw.size)])
    slopes = (program.exp(side, *distributions.LOG_SLOPES) for side in (below, above))
    return program.add_linear(program.zeros(raw.size), weights, *slopes, centre)


def _mlp(program: Program, mlp: Any, inputs: list[Block], known: Sequence[Block] = ()) -> Block:
    return _other_layers(program, mlp, _first_layer(program, mlp, inputs, known))


def _first_layer(program: Program, mlp: Any, inputs: list[Block], known: Sequence[Block]) -> Block:
    x = _linear(program, mlp.layers[0], *inputs)
    return program.add_linear(x, mlp.known.weight, *known) if known else x


def _other_layers(program: Program, mlp: Any, x: Block) -> Block:
    for layer in mlp.layers[1:]:
        x = _linear(program, layer, program.activated(x, mlp.activation))
    return x


def _linear(program: Program, layer: Any, *inputs: Block) -> Block:
    start = program.zeros(layer.out_features) if layer.bias is None else program.filled(layer.bias)
    return program.add_linear(start, layer.weight, *inputs)
