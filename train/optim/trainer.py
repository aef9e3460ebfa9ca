"""A training run: the updates, and the checkpoints between them.

At each checkpoint the policy is validated and saved, so that a run that was stopped can be resumed
to the same result.
"""

import fcntl
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from .. import checkpoint
from ..checks.problem_check import check
from ..errors import TrainError
from ..problem import Problem, draw_scenario
from ..settings import Settings
from ..step import Step
from . import metrics
from .compiled.choice import fastest_rollout
from .training_step import TrainingStep
from .updates import Updater, layer_samples

MAX_SKIPPED = 25  # updates in a row that are not finite, after which training gives up
VALIDATION_SEED = 2**31 - 1  # the same scenarios for every run, so that runs can be compared


@contextmanager
def _lock_folder(folder: Path) -> Iterator[None]:
    """Hold a lock on the folder, so that two trainings cannot write to it at once."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise TrainError(
                f"another training is writing to {folder}. Give another --out"
            ) from None
        yield
    finally:
        os.close(descriptor)


class _Trainer:
    """The state of one training run.

    Attributes:
        done: The number of updates so far, including skipped ones.
        history: A row for each checkpoint so far.
    """

    def __init__(self, problem: Problem, settings: Settings, folder: Path, device: str) -> None:
        self.settings = settings
        self.folder = folder
        self.device = device
        self.description = checkpoint.describe(problem, settings)
        self.step = Step(problem, settings)
        model = TrainingStep(self.step)
        self.rollout = fastest_rollout(model, device)
        self.step.to(device)
        self.updater = Updater(self.rollout, device)
        count = settings.validation_scenarios
        scenario = draw_scenario(
            self.step.problem, count, settings.horizon, VALIDATION_SEED, device
        )
        self.validation = model.make_batch(scenario, settings.horizon, layer_samples(settings), 0)
        self.done = 0
        self.history: list[metrics.HistoryRow] = []

    @property
    def best(self) -> float:
        """The lowest validation cost. Once the warm-up is over its policies no longer count."""
        warmup_updates = self.settings.warmup_updates
        past_warmup = self.done > warmup_updates
        best = math.inf
        for row in self.history:
            in_this_phase = (row.update > warmup_updates) == past_warmup
            if in_this_phase and math.isfinite(row.validation_cost):
                best = min(best, row.validation_cost)
        return best

    def save(self, costs: list[float]) -> None:
        """Validate the policy as it will be deployed, and save a checkpoint.

        `costs` are those of the updates since the last checkpoint, with NaN for a skipped one.
        """
        cost = self.rollout.cost(self.rollout.simulate(self.validation))
        finite = [value for value in costs if math.isfinite(value)]
        row = metrics.HistoryRow(
            update=self.done,
            training_cost=sum(finite) / len(finite) if finite else math.nan,
            validation_cost=cost.item(),
            skipped_updates=len(costs) - len(finite),
        )
        is_best = row.validation_cost < self.best
        self.history.append(row)
        tensors = checkpoint.policy_tensors(self.step)
        if all(weight.isfinite().all() for weight in self.step.policy.parameters()):
            if is_best:
                checkpoint.save_tensors(self.folder / checkpoint.BEST, self.description, tensors)
            tensors.update(self._progress_tensors())
            checkpoint.save_tensors(self.folder / checkpoint.LATEST, self.description, tensors)
        self.updater.forget_pool()
        metrics.write(self.folder, self.history)

    def _progress_tensors(self) -> dict[str, Tensor]:
        """Return the optimiser's state and the history, under the names that they are saved by."""
        tensors = {"history": torch.tensor(self.history, dtype=torch.float64)}
        for index, state in self.updater.optimiser.state_dict()["state"].items():
            for name, value in state.items():
                tensors[f"adam.{index}.{name}"] = value
        return tensors

    def _restore_progress(self, tensors: dict[str, Tensor]) -> None:
        """Load what `_progress_tensors` returned."""
        state: dict[int, dict[str, Tensor]] = {}
        for key, value in tensors.items():
            if key.startswith("adam."):
                _, index, name = key.split(".")
                state.setdefault(int(index), {})[name] = value
        optimiser = self.updater.optimiser
        optimiser.load_state_dict({**optimiser.state_dict(), "state": state})
        self.history = [metrics.HistoryRow(*row) for row in tensors["history"].tolist()]
        self.done = int(self.history[-1].update)

    def restore(self) -> None:
        """Go on from this run's latest checkpoint."""
        tensors = checkpoint.load_tensors(self.folder / checkpoint.LATEST, self.description)
        checkpoint.restore_policy(self.step, tensors, self.folder)
        if not checkpoint.is_same_model(self.step, tensors):
            raise TrainError(
                f"cannot resume {self.folder}: the problem's dynamics, cost or dt have changed. "
                "Start a new run with another --out"
            )
        self._restore_progress(tensors)

    def restore_warm_up(self, folder: Path) -> None:
        """Go on from another run that did only the warm-up, which is the same for every method."""
        description = checkpoint.read_description(folder)
        tensors = checkpoint.load_tensors(folder / checkpoint.LATEST, description)
        warmed_up = {
            name: value
            for name, value in checkpoint.policy_weights(tensors).items()
            if name.startswith(("hidden", "mean_head"))
        }
        self.step.policy.load_state_dict(warmed_up, strict=False)
        self._restore_progress(tensors)

    def finish(self) -> None:
        """Run the remaining updates, and save at every checkpoint interval and at the end."""
        settings = self.settings
        skipped = 0
        costs: list[float] = []
        # `disable=None` is quiet unless the output is a terminal.
        with tqdm(
            total=settings.updates, initial=self.done, unit="update", mininterval=1, disable=None
        ) as bar:
            while self.done < settings.updates:
                costs.append(self.updater.update(self.done))
                self.done += 1
                skipped = skipped + 1 if math.isnan(costs[-1]) else 0
                if skipped >= MAX_SKIPPED:
                    raise TrainError(
                        f"the loss or its gradient was not finite for {skipped} updates in a row. "
                        f"The last good checkpoint in {self.folder} is kept. Lower learning_rate, "
                        "or look in the problem for a division by zero or a square root of zero"
                    )
                if self.done % settings.checkpoint_interval == 0 or self.done == settings.updates:
                    self.save(costs)
                    costs = []
                    validation_cost = self.history[-1].validation_cost
                    bar.set_postfix(validation=validation_cost, best=self.best, refresh=False)
                bar.update()
        if math.isinf(self.best):
            raise TrainError("the validation cost was never finite in the last phase of training")


def _resumed_description(folder: Path, problem: Problem, settings: Settings) -> dict[str, object]:
    """Return the description of the run in `folder`, if it is of this problem and settings."""
    stored = checkpoint.read_description(folder)
    current = checkpoint.describe(problem, settings)
    changed = []
    for key in ("problem", "options", "variables"):
        if stored.get(key) != current[key]:
            changed.append(key)
    for key, stored_value in checkpoint.stored_settings(stored).items():
        if current["settings"].get(key) != stored_value:
            changed.append(key)
    if changed:
        raise TrainError(
            f"cannot resume {folder} with a different {', '.join(changed)}. "
            "Leave it as it was, or start a new run with another --out"
        )
    return stored


def train(
    problem: Problem,
    settings: Settings,
    folder: Path,
    resume: bool = False,
    device: str = "cpu",
    warm_up: Path | None = None,
) -> float:
    """Check the problem, train a policy into `folder`, and return its best validation cost.

    With `resume`, the run in `folder` is continued. `warm_up` is the folder of a run that did this
    one's warm-up alone, so that several methods can share it.
    """
    if device == "cuda" and not torch.cuda.is_available():
        raise TrainError("--device cuda needs a GPU and a CUDA build of torch. Use --device cpu")
    if folder.is_file():
        raise TrainError(f"{folder} is a file, not a folder. Give another --out")
    stored = _resumed_description(folder, problem, settings) if resume else None
    if not resume and folder.exists() and any(folder.iterdir()):
        raise TrainError(f"{folder} is not empty. Continue it with --resume, or give another --out")
    torch.set_num_threads(settings.threads)
    check(problem, settings)
    trainer = _Trainer(problem, settings, folder, device)
    folder.mkdir(parents=True, exist_ok=True)
    with _lock_folder(folder):
        if stored is None:
            text = json.dumps(trainer.description, indent=2) + "\n"
            checkpoint.write_atomically(folder / checkpoint.DESCRIPTION, text.encode())
        else:
            trainer.description = stored
            if (folder / checkpoint.LATEST).exists():
                trainer.restore()
        if warm_up and not trainer.done:
            trainer.restore_warm_up(warm_up)
        try:
            trainer.finish()
        finally:
            metrics.plot(folder, trainer.history, settings)
    return trainer.best
