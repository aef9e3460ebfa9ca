"""Choose among the topics and columns on offer, and join the chosen into a recording."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from runtime.errors import InputError

from ..recording import Recording, Signal
from .signal_cleaning import fresh_poses

ROLES = {
    "pose": "pose",
    "speed": "measured speed",
    "command_speed": "speed command",
    "command_steering": "steering command",
}
UNLIKELY = -100  # the rank of a source that is taken only when the user names it
Choices = dict[str, str | None]  # what the user named, by role


class Source(NamedTuple):
    role: str
    path: Path
    name: str  # a topic or column
    rank: float  # the highest is taken
    load: Callable[[list[str]], Signal]  # adds to the notes that it is given
    named: bool = False  # by the user


def words(name: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower())


def is_named(choice: str | None, path: Path, name: str) -> bool:
    spellings = (name, f"{path.name}:{name}", f"{path}:{name}")
    return choice is not None and choice.strip("/").lower() in {
        spelling.strip("/").lower() for spelling in spellings
    }


def missing(sources: Sequence[Source]) -> set[str]:
    have = {source.role for source in sources if source.named or source.rank > UNLIKELY}
    return set(ROLES) - have - {"speed"}


def _label(source: Source, sources: Sequence[Source]) -> str:
    alone = all(other.path == source.path for other in sources)
    return source.name if alone else f"{source.path.name}:{source.name}"


def _choose(
    name: str, role: str, sources: Sequence[Source], choice: str | None, notes: list[str]
) -> Source | None:
    flag = "--" + role.replace("_", "-")
    title = ROLES[role]
    offered = [source for source in sources if source.role == role]
    likely = [source for source in offered if source.rank > UNLIKELY]

    def listed(some: Sequence[Source]) -> str:
        return ", ".join(_label(source, sources) for source in some[:30]) or "none"

    if role == "speed" and (choice == "none" or not (choice or likely)):
        notes.append("No measured speed is used: it comes from the poses.")
        return None
    fitting = [source for source in offered if source.named] if choice else likely
    if not fitting:
        cause = f"{flag} {choice} matches nothing" if choice else f"found no {title}"
        cure = f"Choices for {flag}: {listed(offered)}"
        if not offered:
            cure = f"Add the file that has it, or name it with {flag}"
            cure += " X,Y,YAW" * (role == "pose" and name.endswith((".csv", ".csv)")))
        raise InputError(f"{name}: {cause}. {cure}")
    top = max(source.rank for source in fitting)
    best = [source for source in fitting if source.rank == top]
    if len(best) > 1:
        raise InputError(f"{name}: several could be the {title}. Give {flag} one of {listed(best)}")
    others = [source for source in likely if source is not best[0]]
    rest = f" ({flag} could choose {listed(others)})" if others and not choice else ""
    notes.append(f"{title.capitalize()}: {listed(best)}{rest}.")
    return best[0]


def _commands(name: str, speed: Signal, steering: Signal) -> Signal:
    """Each holds until its next, from when both are known."""
    if min(speed.time[-1], steering.time[-1]) < (start := max(speed.time[0], steering.time[0])):
        early = min(speed, steering, key=lambda signal: signal.time[-1])
        if len(early.time) > 1 and start - early.time[-1] > early.time[-1] - early.time[0]:
            raise InputError(f"{name}: the speed and steering commands share no time")
    time = np.union1d(speed.time, steering.time)
    time = time[time >= start]
    held = [s.values[np.searchsorted(s.time, time, "right") - 1] for s in (speed, steering)]
    return Signal(time, np.hstack(held))


def finish(
    name: str, pose: Signal, speed: Signal | None, command: Signal, notes: list[str]
) -> Recording:
    pose = fresh_poses("Pose", pose, notes)
    start, end = pose.time[[0, -1]]
    for title, signal in (("commands", command), ("speeds", speed)):
        if signal and (signal.time[0] > end or signal.time[-1] < start):
            raise InputError(
                f"{name}: the poses ({start:.1f} to {end:.1f} s) and the {title} "
                f"({signal.time[0]:.1f} to {signal.time[-1]:.1f} s) share no time. "
                "They must be of one drive, on one clock"
            )

    def shifted(signal: Signal) -> Signal:
        time = signal.time - start
        rises = np.append(np.diff(time) > 0, True)  # rounding can join close stamps
        return Signal(time[rises], signal.values[rises])

    return Recording(
        name, shifted(pose), speed and shifted(speed), shifted(command), list(dict.fromkeys(notes))
    )


def assemble(name: str, sources: Sequence[Source], choices: Choices) -> Recording:
    notes: list[str] = []
    chosen = {role: _choose(name, role, sources, choices[role], notes) for role in ROLES}
    signals = {role: source.load(notes) for role, source in chosen.items() if source}
    speed = signals.get("speed")
    if speed and not speed.values.any():
        notes.append("The measured speed is always 0, so it comes from the poses.")
        speed = None
    command = _commands(name, signals["command_speed"], signals["command_steering"])
    return finish(name, signals["pose"], speed, command, notes)
