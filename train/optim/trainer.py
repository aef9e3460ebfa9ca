"""The training loop: first on the policy's mean, then through the MPPI layer."""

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
from ..problem import Problem, Scenario, draw
from ..settings import Settings
from ..step import Step
from . import metrics, restarts
from .rollout import Rollout

MAX_SKIPPED = 25  # non-finite updates in a row
LATE_HEAD_RATE = 5  # the heads that only the layer uses have few updates to learn in
VALIDATION_SEED = 2**31 - 1  # the same scenarios for every run, so that runs can be compared


def schedule(settings: Settings, update: int) -> tuple[float, int, int]:
    """The learning rate, horizon and samples of an update, counted from 0."""
    if update < settings.warmup_updates:
        done = update / settings.warmup_updates
        peak = settings.learning_rate
        samples = 0
        start = min(settings.start_horizon, settings.horizon)
        horizon = round(start + (settings.horizon - start) * min(1.0, done / 0.4))
    else:
        done = (update - settings.warmup_updates) / settings.layer_updates
        peak = settings.layer_learning_rate
        horizon = settings.horizon
        samples = 0 if settings.method == "dpc" else settings.train_samples
    cycle = min(0.04 + done / 0.1, 0.505 + 0.495 * math.cos(math.pi * done))
    return peak * cycle, horizon, samples


@contextmanager
def _only_writer(folder: Path) -> Iterator[None]:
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


class _Run:
    def __init__(self, problem: Problem, settings: Settings, folder: Path, device: str) -> None:
        self.settings = settings
        self.folder = folder
        self.device = device
        self.description = checkpoint.describe(problem, settings)
        self.step = Step(problem, settings)
        self.rollout = Rollout(self.step, device)
        self.step.to(device)
        self.weights = list(self.step.policy.parameters())
        early = 2 * (len(settings.hidden) + 1)  # weights and biases up to the mean's head
        groups = [{"params": self.weights[:early]}, {"params": self.weights[early:]}]
        self.optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)
        count = settings.validation_scenarios
        self.validation = draw(problem, count, settings.horizon, VALIDATION_SEED, device)
        self.done = 0
        self.pool: Scenario | None = None
        self.history: list[list[float]] = []

    @property
    def best(self) -> float:
        """The lowest validation cost. Once the warm-up is over its policies no longer count."""
        late = self.done > self.settings.warmup_updates
        rows = [row for row in self.history if (row[0] > self.settings.warmup_updates) == late]
        return min((row[2] for row in rows if math.isfinite(row[2])), default=math.inf)

    def _differentiate(self, scenario: Scenario, horizon: int, samples: int, seed: int) -> float:
        """The cost, or NaN if that or its gradient is not finite."""
        loss, cost = self.rollout.loss(scenario, horizon, samples, seed)
        self.optimiser.zero_grad()
        loss.backward()
        norm = torch.nn.utils.clip_grad_norm_(self.weights, self.settings.gradient_clip)
        return cost.item() if loss.isfinite() and norm.isfinite() else math.nan

    def update(self) -> float:
        """One gradient step. Returns its cost, or NaN having changed nothing."""
        settings = self.settings
        rate, horizon, samples = schedule(settings, self.done)
        # A seed per update makes a resumed run equal an unbroken one. torch keeps 32 bits of it.
        seed = (settings.seed * 2_654_435_761 + 2 * self.done + 2) % 2**32
        scenario = draw(self.step.problem, settings.batch, settings.horizon, seed, self.device)
        if settings.restart_share and restarts.possible(self.step.problem, scenario):
            if self.pool is None or self.done % restarts.REFRESH == 0:
                self.pool = restarts.reached(self.rollout, seed + 1, self.device)
            scenario = restarts.mixed(scenario, self.pool, settings.restart_share, seed)
        cost = self._differentiate(scenario, horizon, samples, seed + 1)
        if math.isnan(cost) and (rest := self.rollout.tamest(scenario, horizon, samples, seed + 1)):
            cost = self._differentiate(rest, horizon, samples, seed + 1)
        self.done += 1
        if math.isnan(cost):
            return cost
        self.optimiser.param_groups[0]["lr"] = rate
        self.optimiser.param_groups[1]["lr"] = rate * LATE_HEAD_RATE
        self.optimiser.step()
        return cost

    def save(self, costs: list[float]) -> None:
        """Validate as deployed (with the layer unless DPC), keep the best, and save to resume."""
        settings = self.settings
        samples = 0 if settings.method == "dpc" else settings.train_samples
        with torch.no_grad():
            cost = self.rollout.loss(self.validation, settings.horizon, samples, 0)[1].item()
        finite = [value for value in costs if math.isfinite(value)]
        mean = sum(finite) / len(finite) if finite else math.nan
        best = self.best
        self.history.append([self.done, mean, cost, len(costs) - len(finite)])
        tensors = checkpoint.policy_tensors(self.step)
        if all(weight.isfinite().all() for weight in self.weights):
            if cost < best:
                checkpoint.save_tensors(self.folder / checkpoint.BEST, self.description, tensors)
            for index, state in self.optimiser.state_dict()["state"].items():
                tensors.update({f"adam.{index}.{name}": value for name, value in state.items()})
            tensors["history"] = torch.tensor(self.history, dtype=torch.float64)
            checkpoint.save_tensors(self.folder / checkpoint.LATEST, self.description, tensors)
        self.pool = None  # as in a run that resumes here
        metrics.write(self.folder, self.history)

    def _restore_progress(self, tensors: dict[str, Tensor]) -> None:
        state: dict[int, dict[str, Tensor]] = {}
        for key, value in tensors.items():
            if key.startswith("adam."):
                _, index, name = key.split(".")
                state.setdefault(int(index), {})[name] = value
        self.optimiser.load_state_dict({**self.optimiser.state_dict(), "state": state})
        self.history = tensors["history"].tolist()
        self.done = int(self.history[-1][0])

    def restore(self) -> None:
        tensors = checkpoint.load_tensors(self.folder / checkpoint.LATEST, self.description)
        checkpoint.restore_policy(self.step, tensors, self.folder)
        if not checkpoint.same_model(self.step, tensors):
            raise TrainError(
                f"cannot resume {self.folder}: the problem's dynamics, cost or dt have changed. "
                "Start a new run with another --out"
            )
        self._restore_progress(tensors)

    def take_warm_up(self, folder: Path) -> None:
        """Go on from a run that was this one's warm-up alone, which every method has in common."""
        tensors = checkpoint.load_tensors(
            folder / checkpoint.LATEST, checkpoint.read_description(folder)
        )
        trained = {
            k[7:]: v for k, v in tensors.items() if k.startswith(("policy.hidden", "policy.mean"))
        }
        self.step.policy.load_state_dict(trained, strict=False)
        self._restore_progress(tensors)

    def finish(self) -> None:
        settings = self.settings
        skipped = 0
        costs: list[float] = []
        # `disable=None` is quiet unless the output is a terminal.
        with tqdm(
            total=settings.updates, initial=self.done, unit="update", mininterval=1, disable=None
        ) as bar:
            while self.done < settings.updates:
                costs.append(self.update())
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
                    bar.set_postfix(validation=self.history[-1][2], best=self.best, refresh=False)
                bar.update()
        if math.isinf(self.best):
            raise TrainError("the validation cost was never finite in the last phase of training")


def _resumed_description(folder: Path, problem: Problem, settings: Settings) -> dict[str, object]:
    stored = checkpoint.read_description(folder)
    wanted = checkpoint.describe(problem, settings)
    changed = [key for key in ("problem", "options", "variables") if stored.get(key) != wanted[key]]
    changed += [
        key
        for key, old in checkpoint.stored_settings(stored).items()
        if wanted["settings"].get(key) != old
    ]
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
    """Train into `folder`, and return the best validation cost."""
    if device == "cuda" and not torch.cuda.is_available():
        raise TrainError("--device cuda needs a GPU and a CUDA build of torch. Use --device cpu")
    if folder.is_file():
        raise TrainError(f"{folder} is a file, not a folder. Give another --out")
    stored = _resumed_description(folder, problem, settings) if resume else None
    if not resume and folder.exists() and any(folder.iterdir()):
        raise TrainError(f"{folder} is not empty. Continue it with --resume, or give another --out")
    torch.set_num_threads(settings.threads)
    check(problem, settings)
    run = _Run(problem, settings, folder, device)
    folder.mkdir(parents=True, exist_ok=True)
    with _only_writer(folder):
        if stored is None:
            text = json.dumps(run.description, indent=2) + "\n"
            checkpoint.write_atomically(folder / checkpoint.DESCRIPTION, text.encode())
        else:
            run.description = stored
            if (folder / checkpoint.LATEST).exists():
                run.restore()
        if warm_up and not run.done:
            run.take_warm_up(warm_up)
        try:
            run.finish()
        finally:
            metrics.plot(folder, run.history, settings)
    return run.best
