"""NESDE's filter in torch, which is its definition and runs anywhere. Moments are packed, [N, S + S^2]."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_njode.models.base import Timeline
from lightning_njode.models.nesde.hypernetwork import Hypernetwork, Personal
from lightning_njode.models.nesde.problem import Problem
from lightning_njode.numerics import Spectrum, State, Step, discretise, gaussian, run_in_turn


class Arrival(NamedTuple):
    """What E events bring. All float64."""

    values: Tensor  # [E, D]
    fed: Tensor  # [E, D], one or zero
    first: Tensor  # [E, 1], one where the series starts from `prior`
    prior: Tensor  # [E, S + S^2]
    asymptote: Tensor  # [E, S]
    noise: Tensor  # [E, D, D]
    kick: Tensor  # [E, S], the doses' effect


def predict(problem: Problem, moments: Tensor, step: Step, asymptote: Tensor) -> Tensor:
    mean, covariance = gaussian.unpack(moments)
    away = (step.transition @ (mean - asymptote)[..., None])[..., 0] + step.offset
    noise = step.noise if problem.spread is None else step.noise * problem.spread.of_diffusion(away)
    covariance = gaussian.symmetric(step.transition @ covariance @ step.transition.mT + noise)
    return gaussian.pack(asymptote + away, covariance)


def condition(problem: Problem, moments: Tensor, arrival: Arrival) -> Tensor:
    """Take in the events' values, and then their doses."""
    mean, covariance = gaussian.unpack(torch.where(arrival.first > 0, arrival.prior, moments))
    noise = noise_at(problem, arrival.noise, mean - arrival.asymptote)
    mean, covariance = gaussian.condition(mean, covariance, arrival.values, arrival.fed > 0, noise)
    return gaussian.pack(mean + arrival.kick, covariance)


def run(
    problem: Problem, timeline: Timeline, network: Hypernetwork, refresh: float | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The channels' mean [N, D] and covariance [N, D, D] on arrival at each row, and the final moments."""
    stretch, channels = timeline.schedule(None).anchors()[0], timeline.values.shape[-1]
    before, final = states(problem, timeline, network, refresh)
    mean, covariance = gaussian.unpack(before)
    personal = _at(problem.personal, problem.regime[stretch])
    noise = noise_at(problem, personal.noise, mean - personal.asymptote)
    return mean[:, :channels], covariance[:, :channels, :channels] + noise, final


def states(
    problem: Problem, timeline: Timeline, network: Hypernetwork, refresh: float | None
) -> tuple[Tensor, Tensor]:
    """The whole state's moments on arrival at each row, and after each series' last event."""
    if refresh is None:
        before, final = _run_fixed(problem, timeline, network)
    else:
        before, final = _run_refreshed(problem, timeline, network, refresh)
    gaussian.require_finite(before, final)
    return before, final


def _run_fixed(problem: Problem, timeline: Timeline, network: Hypernetwork) -> tuple[Tensor, Tensor]:
    """No step depends on the state, so all are worked out at once, and the loop visits the events alone."""
    schedule = timeline.schedule(None)
    stretch = schedule.anchors()[0]
    regime, event = problem.regime[stretch], timeline.event
    rates, frequencies, basis, diffusion = network.dynamics_of(problem.embedding)
    spectrum = Spectrum(*(_take(part, regime) for part in Spectrum.from_real(rates, frequencies, basis)))
    steps = discretise(
        spectrum, forcing(problem)[stretch], _take(diffusion, regime), timeline.elapsed[:, None]
    )
    asymptote = problem.personal.asymptote[regime]
    inputs, unbundle = _bundle(*(part[event] for part in (asymptote, *steps)), *arrivals(problem, timeline))

    def jump(state: State, given: Tensor) -> State:
        asymptote, transition, offset, noise, *arrival = unbundle(given)
        moments = predict(problem, state.moving, Step(transition, offset, noise), asymptote)
        return State(condition(problem, moments, Arrival(*arrival)), state.held)

    start = problem.opening_moments(len(timeline))
    path = run_in_turn(schedule, State(start, start[:, :0]), lambda state, *_: state.moving, jump, inputs)
    return predict(problem, path.before.moving, steps, asymptote), path.final.moving


def _run_refreshed(
    problem: Problem, timeline: Timeline, network: Hypernetwork, refresh: float
) -> tuple[Tensor, Tensor]:
    series, regime = len(timeline), problem.regime
    held, unhold = _bundle(problem.embedding[regime], problem.personal.asymptote[regime], forcing(problem))
    inputs, unbundle = _bundle(held[series:], *arrivals(problem, timeline))

    def step(state: State, elapsed: Tensor, dt: Tensor) -> Tensor:
        embedding, asymptote, forced = unhold(state.held)
        rates, frequencies, basis, diffusion = network.dynamics_of(embedding, state.moving)
        step = discretise(Spectrum.from_real(rates, frequencies, basis), forced, diffusion, dt)
        return predict(problem, state.moving, step, asymptote)

    def jump(state: State, given: Tensor) -> State:
        held, *arrival = unbundle(given)
        return State(condition(problem, state.moving, Arrival(*arrival)), held)

    initial = State(problem.opening_moments(series), held[:series])
    path = run_in_turn(timeline.schedule(refresh), initial, step, jump, inputs)
    return path.before.moving, path.final.moving


def noise_at(problem: Problem, noise: Tensor, away: Tensor) -> Tensor:
    return noise if problem.spread is None else noise + problem.spread.of_observations(away)


def arrivals(problem: Problem, timeline: Timeline) -> Arrival:
    events, personal = timeline.events, _at(problem.personal, problem.regime[len(timeline) :])
    return Arrival(
        problem.values[timeline.event],
        events.mask.double(),
        events.first[:, None].double(),
        gaussian.pack(personal.prior_mean, personal.prior_covariance),
        personal.asymptote,
        personal.noise,
        (events.dose.double()[:, None] @ problem.dose_map[problem.regime[len(timeline) :]])[:, 0],
    )


def forcing(problem: Problem) -> Tensor:
    """B u in each stretch, [B + E, S]."""
    return (problem.control[:, None] @ problem.control_map[problem.regime])[:, 0]


def _at(personal: Personal, regime: Tensor) -> Personal:
    return Personal(*(part[regime] for part in personal))


def _take(table: Tensor, regime: Tensor) -> Tensor:
    """A single regime is left to broadcast, so that what depends on it alone is worked out once."""
    return table if len(table) == 1 else table[regime]


def _bundle(*parts: Tensor) -> tuple[Tensor, Callable[[Tensor], list[Tensor]]]:
    """Tensors [E, ...] as the one matrix that the clock carries, and the way back from any of its rows."""
    shapes = [part.shape[1:] for part in parts]

    def unbundle(rows: Tensor) -> list[Tensor]:
        pieces = rows.split([shape.numel() for shape in shapes], -1)
        return [piece.view(len(rows), *shape) for piece, shape in zip(pieces, shapes, strict=True)]

    return torch.cat([part.flatten(1) for part in parts], -1), unbundle
