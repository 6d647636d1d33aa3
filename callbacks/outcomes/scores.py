"""The callback that scores and plots the probabilities of classes and events."""

import math
from typing import Any

import pandas as pd
import torch
from lightning import Callback, Trainer
from torch import Tensor
from torchmetrics.functional import classification

from lightning_njode.callbacks.drawing import MOST_SERIES
from lightning_njode.callbacks.metrics import Gathered, Ratios
from lightning_njode.callbacks.outcomes.drawing import plot_calibration, plot_probabilities
from lightning_njode.callbacks.outcomes.event_scores import CALIBRATION_BINS, NAMES, EventScores, status_at
from lightning_njode.callbacks.predictions import labeller_of
from lightning_njode.callbacks.publishing import publish_figure, publish_table
from lightning_njode.callbacks.scores import split_names
from lightning_njode.core import CHANCE_OVERLAP, UNKNOWN, Batch, Outcome, files, recognised, write_csv

# In the order of `Assessment.probabilities`, each with the scores that are not worth logging for it.
_ANSWERERS = {
    "": (),
    "last_value_": ("calibration_error",),
    "base_rate_": ("calibration_error", "auroc", "concordance"),
}


class OutcomeScores(Callback):
    """`auroc`, `average_precision`, `brier` and `calibration_error`, for a model of classes or events.

    Classes are scored at each series' last row, and get `accuracy`, `log_loss` and `confusion.csv` too. Events are
    scored within the horizon from a few ages, by `EventScores`. The scores `last_value_*` are those of a regression
    on last values, and `base_rate_*` those of a constant.

    The test set also gets `calibration.png`, and `probabilities.png` for a few series over time.
    """

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._rows: list[Gathered] = []
        if not hasattr(pl_module, "assess"):
            return
        columns = 3 + len(_ANSWERERS) * len(pl_module.schema.outcome.names)
        self._rows = [Gathered().to(pl_module.device) for _ in split_names(trainer)]
        self._seen = Ratios().to(pl_module.device)
        self._seen.update(0, 0)  # a device may get no series at all
        for rows in self._rows:
            rows.update(torch.zeros(0, columns, device=pl_module.device))

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not self._rows or not len(batch):
            return
        said = pl_module.assess(batch)
        columns = said.landmark, said.label, said.remaining, said.probabilities.flatten(1)
        self._rows[dataloader_idx].update(torch.column_stack([column.double() for column in columns]))
        if not trainer.testing or dataloader_idx:
            return
        self._seen.update(*recognised(said.learnt_from, batch, batch.mask.any(-1)))
        middle = (min(trainer.num_test_batches[0], 1000) - 1) // 2  # batches come sorted by length
        if batch_idx == middle and trainer.is_global_zero:
            with pl_module._held_out():
                figure = plot_probabilities(pl_module, _of_different_outcomes(batch), labeller_of(trainer))
            publish_figure(trainer, "probabilities", figure)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        for split, gathered in zip(split_names(trainer), self._rows, strict=False):
            rows, outcome = gathered.compute().cpu(), pl_module.schema.outcome
            share = float(self._seen.compute().flatten()[0])
            if not len(rows):
                continue
            facts, answers = rows[:, :3].T.contiguous(), rows[:, 3:].unflatten(1, (len(_ANSWERERS), -1))
            horizon = pl_module.scored_horizon if outcome.events else None
            scores = {"trained_on": share} if share >= CHANCE_OVERLAP else {}
            for prefix, answer in zip(_ANSWERERS, answers.unbind(1), strict=True):
                own = _of_events(answer, facts, horizon) if horizon else _of_classes(answer, facts[1].long())
                scores |= {prefix + name: own[name] for name in own if name not in _ANSWERERS[prefix]}
            for name, score in scores.items():
                if not math.isnan(score):
                    pl_module.log(f"{split}/{name}", score, prog_bar=name == "auroc", sync_dist=True)
            if split == "test" and trainer.is_global_zero:
                figure = plot_calibration(
                    outcome, answers[:, 0], *_what_happened(facts, answers.shape[-1], horizon)
                )
                publish_figure(trainer, "calibration", figure)
                if not outcome.events:
                    _publish_confusion(trainer, outcome, answers[:, 0].argmax(1), facts[1].long())

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end


def _publish_confusion(trainer: Trainer, outcome: Outcome, chosen: Tensor, label: Tensor) -> None:
    """A row for each true class, and a column for each that was likeliest."""
    count = len(outcome.names)
    counts = (label * count + chosen).bincount(minlength=count**2).view(count, count).numpy()
    table = pd.DataFrame(counts, columns=[f"said {name}" for name in outcome.names])
    table.insert(0, "class", outcome.names)
    write_csv(files.joined(trainer.default_root_dir, "confusion.csv"), table)
    publish_table(trainer, "confusion", table)


def _of_classes(probabilities: Tensor, label: Tensor) -> dict[str, float]:
    """Of two classes the rarer is scored. Of more, each against the rest, and Brier's score is their sum."""
    happened = torch.nn.functional.one_hot(label, probabilities.shape[1])
    counts = happened.sum(0)
    scored = [1 - int(counts.argmax())] if len(counts) == 2 else list(range(len(counts)))
    ranked = [k for k in scored if 0 < counts[k] < len(label)]

    def mean(score: Any, classes: list[int], **options: Any) -> float:
        each = [float(score(probabilities[:, k].contiguous(), happened[:, k], **options)) for k in classes]
        return sum(each) / len(each) if each else math.nan

    return {
        "auroc": mean(classification.binary_auroc, ranked),
        "average_precision": mean(classification.binary_average_precision, ranked),
        "brier": float((probabilities - happened)[:, scored].square().sum(1).mean()),
        "calibration_error": mean(classification.binary_calibration_error, scored, n_bins=CALIBRATION_BINS),
        "accuracy": float((probabilities.argmax(1) == label).double().mean()),
        "log_loss": float(-probabilities.gather(1, label[:, None]).log().mean()),
    }


def _of_events(risk: Tensor, facts: Tensor, horizon: float) -> dict[str, float]:
    """The mean over the ages, weighted by the series that are at risk there."""
    landmark, event, remaining = facts
    ages, sizes = landmark.unique(return_counts=True)
    by_age = []
    for own in landmark == ages[:, None]:
        metric = EventScores(horizon, sync_on_compute=False)  # every device has all rows already
        metric.update(risk[own], event[own], remaining[own])
        by_age.append(torch.stack(list(metric.compute().values())))
    scores = torch.stack(by_age, 1)
    return dict(
        zip(NAMES, ((scores * sizes).nansum(1) / (~scores.isnan() * sizes).sum(1)).tolist(), strict=True)
    )


def _what_happened(facts: Tensor, outcomes: int, horizon: float | None) -> tuple[Tensor, Tensor]:
    """Whether each outcome did, [N, K], and each landmark's weight [N]."""
    landmark, label, remaining = facts.clone()
    weights = torch.ones_like(label)
    if horizon is None:
        return label[:, None] == torch.arange(outcomes), weights
    for own in landmark == landmark.unique()[:, None]:
        label[own], weights[own] = status_at(horizon, label[own], remaining[own])
    return label[:, None] == torch.arange(outcomes) + 1, weights


def _of_different_outcomes(batch: Batch) -> Batch:
    """A few of the batch's longer series: first one of each outcome, and those without any last."""
    labels = [UNKNOWN] * len(batch) if batch.label is None else batch.label.tolist()
    order = range(len(batch) - 1, -1, -1)
    firsts = {label: max(i for i in order if labels[i] == label) for label in set(labels) - {UNKNOWN}}
    return batch[list(dict.fromkeys([*firsts.values(), *order]))[:MOST_SERIES]]
