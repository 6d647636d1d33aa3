"""The Kalman component: the best linear forecast from the latest rows, under a fitted linear SDE.

Deviations from each channel's mean, or among comparable series from its mean curve, are taken to follow that SDE. The
filter is computed as the Gaussian process on those rows. It has few parameters and treats gaps and unmeasured channels
exactly, so it does well on noisy, sparse panels.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_njode.core import Schema, Tensors
from lightning_njode.models.anchored.components.base import (
    Component,
    ComponentInputs,
    Prediction,
    TrainingPairs,
)
from lightning_njode.models.anchored.components.linear_sde import LinearSDE
from lightning_njode.models.anchored.config import Config
from lightning_njode.numerics import joint_nll

_AT_ONCE = 256  # pairs, whose covariances then stay in the processor's cache


@dataclass
class Windows(Tensors):
    """Each pair's latest rows, and then its later time. Times are in usual gaps since the origin."""

    times: Tensor  # [N, rows]
    deviations: Tensor  # [N, rows, D], NaN where not measured
    basis: Tensor  # [N, rows, pieces + 1], of the mean curve
    action_times: Tensor  # [N, actions]
    actions: Tensor  # [N, actions, controls + doses]


class Kalman(Component):
    """Its other buffers are those of a `LinearSDE`. Unless it is `in_use`, it forecasts no change."""

    _title = "a Kalman filter"
    in_use: Tensor
    log_noise: Tensor
    # [pieces + 1, D], added to the mean curve's coefficients. Least squares is blind to the covariance and to the
    # controls, so its curve wiggles by more than a good filter errs.
    curve_shift: Tensor

    def __init__(self, schema: Schema, rows: int, config: Config) -> None:
        super().__init__()
        self.config, self.sample, self.rows = config.kalman, config.pairs.sample, rows
        self.channels, self.controls, self.doses = map(len, (schema.channels, schema.controls, schema.doses))
        for name, start in self._start()._asdict().items():
            self.register_buffer(name, start)
        self.register_buffer("curve_shift", torch.zeros(config.inputs.curve_pieces + 1, self.channels))
        self.register_buffer("in_use", torch.tensor(False))

    def predict(self, inputs: ComponentInputs) -> Prediction:
        none = torch.zeros_like(inputs.pairs.size)
        if not self.in_use:
            return Prediction(none)
        windows, sde = self._windows(inputs, none), LinearSDE(*map(self.get_buffer, LinearSDE._fields))
        parts = [windows[i : i + _AT_ONCE] for i in range(0, len(inputs) or 1, _AT_ONCE)]
        change = torch.cat([self._change(sde, part) for part in parts])
        return Prediction((change / inputs.pairs.level_unit).to(change))

    def _change(self, sde: LinearSDE, windows: Windows) -> Tensor:
        """How far [N, D] the last row is expected to lie from where `windows` has it, given the others."""
        channels, joint = len(sde.log_noise), sde.covariance(windows.times)
        free = self._free(sde, self.curve_shift, windows)
        past = free[:, :-1].flatten(1)
        seen = ~past.isnan()
        among = joint[:, :-channels, :-channels] * (seen[:, None] & seen[..., None]) + torch.diag_embed(~seen)
        weights = torch.cholesky_solve(past.nan_to_num()[..., None], torch.linalg.cholesky_ex(among).L)
        return (joint[:, -channels:, :-channels] @ weights).squeeze(-1) - free[:, -1]

    def _free(self, sde: LinearSDE, curve_shift: Tensor, windows: Windows) -> Tensor:
        """The deviations without the response to controls and doses."""
        deviations = windows.deviations - windows.basis @ curve_shift
        if not self.controls + self.doses:
            return deviations
        lags = windows.times[..., None] - windows.action_times[:, None]
        return deviations - sde.response(lags, windows.actions, self.controls)

    def fit(self, data: TrainingPairs) -> None:
        """By maximum likelihood, on a sample of the training set."""
        self.in_use.fill_(self.rows > 1 and not data.modes.head_per_channel)
        if not self.in_use:
            return
        config, data = self.config, data[data.folds.training.nonzero()[: self.sample, 0]]
        windows = self._windows(data.inputs, data.change.where(data.weights > 0, torch.nan))
        penalty, generator = (
            config.coupling_penalty / len(data.ids.unique()),
            torch.Generator().manual_seed(0),
        )
        with torch.enable_grad():
            sde = LinearSDE(*(part.requires_grad_() for part in self._start()))
            shift = torch.zeros_like(self.curve_shift, requires_grad=True)
            optimizer = torch.optim.Adam([*sde, shift])
            for step in range(config.steps):
                batch = windows[torch.randint(len(data.ids), (config.batch,), generator=generator)]
                x = self._free(sde, config.shift_pace * shift, batch).flatten(1)
                nll = joint_nll(x.nan_to_num(), ~x.isnan(), torch.zeros_like(x), sde.covariance(batch.times))
                optimizer.zero_grad()
                (nll.mean() + penalty * sde.coupling.square().sum()).backward()
                optimizer.param_groups[0]["lr"] = config.first_rate * (1 - step / config.steps)
                optimizer.step()
        for name, fitted in (sde._asdict() | {"curve_shift": config.shift_pace * shift}).items():
            self.get_buffer(name).copy_(fitted.detach())

    def _start(self) -> LinearSDE:
        """From slow modes that do not turn to fast ones that do."""
        modes = min(2 * self.channels + 2, self.config.most_modes)
        loadings = torch.randn(2, modes, self.channels, generator=torch.Generator().manual_seed(0))
        return LinearSDE(
            rates=torch.stack([torch.linspace(-4, 0, modes), torch.linspace(0, 1, modes) ** 2]),
            loadings=loadings * (0.4 / modes) ** 0.5,
            log_noise=torch.full((self.channels,), -1.0),
            coupling=torch.zeros(2, modes, 2 * modes),
            gains=torch.zeros(2, modes, self.controls + self.doses),
        )

    def _windows(self, inputs: ComponentInputs, change: Tensor) -> Windows:
        pairs, curve = inputs.pairs, inputs.preparation.mean_curve
        horizon, gap = inputs.settings.horizon, inputs.usual_gap
        times = torch.cat([-pairs.recent_ago[:, -self.rows :], pairs.lead[:, None]], 1) * horizon
        changes = torch.cat([pairs.recent[:, -self.rows :], change[:, None]], 1)
        values = pairs.level[:, None] + pairs.level_unit[:, None] * changes
        if inputs.preparation.comparable:
            basis = curve.basis(pairs.ages.origin[:, None] + times)
            values = values - basis @ curve.coefficients.T.to(basis)
        else:  # a curve by age would learn the calendar's past by heart
            basis = times.new_zeros(*times.shape, len(self.curve_shift))
            basis[..., -1] = 1
        return Windows(
            times / gap, values.to(times), basis.to(times), pairs.action_leads * horizon / gap, pairs.actions
        )
