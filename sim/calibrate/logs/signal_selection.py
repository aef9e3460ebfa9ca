"""Choose a topic or column for each signal of a drive, and join the signals into a recording."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from runtime.errors import InputError

from ..recording import Recording, Signal
from .signal_cleaning import clean_poses

# The roles that a signal can have, and what messages call them.
ROLES = {
    "pose": "pose",
    "speed": "measured speed",
    "command_speed": "speed command",
    "command_steering": "steering command",
}
_REQUIRED_ROLES = {"pose", "command_speed", "command_steering"}
UNLIKELY = -100  # the rank of a source that is taken only if the user chooses it
MAX_LISTED = 30  # topics or columns in one message

# The topic or column that the user gave in the flag for each role, and in the flag for "time".
Choices = dict[str, str | None]


class Source(NamedTuple):
    """A topic, a column or a set of columns that could fill a role."""

    role: str  # one of ROLES
    path: Path
    name: str
    rank: float  # Unless the user chooses, the source with the highest rank is taken.
    load: Callable[[list[str]], Signal]  # reads the signal, and appends to the notes passed in
    chosen: bool = False  # by the user, with a flag

    @property
    def is_candidate(self) -> bool:
        """Whether this source may be taken."""
        return self.chosen or self.rank > UNLIKELY


def split_words(name: str) -> list[str]:
    """Return the words of a name in lower case: `/pf/trackedPose` gives pf, tracked and pose."""
    spaced = re.sub(r"([a-z])([A-Z])", r"\1 \2", name)
    return re.findall(r"[a-z]+", spaced.lower())


def is_chosen(choice: str | None, path: Path, name: str) -> bool:
    """Return whether a flag's value, NAME or FILE:NAME, means this topic or column."""
    if choice is None:
        return False
    spellings = (name, f"{path.name}:{name}", f"{path}:{name}")
    return any(choice.strip("/").lower() == spelling.strip("/").lower() for spelling in spellings)


def is_complete(sources: Sequence[Source]) -> bool:
    """Return whether the sources have a pose and both commands. The speed is optional."""
    roles = {source.role for source in sources if source.is_candidate}
    return roles >= _REQUIRED_ROLES


def assemble_recording(name: str, sources: Sequence[Source], choices: Choices) -> Recording:
    """Load the best source for each role, and return them as the drive called `name`."""
    notes: list[str] = []
    selected = {role: _select_source(name, role, sources, choices[role], notes) for role in ROLES}
    signals = {role: source.load(notes) for role, source in selected.items() if source is not None}
    speed = signals.get("speed")
    if speed is not None and not speed.values.any():
        notes.append("The measured speed is always 0, so it comes from the poses.")
        speed = None
    command = _merge_commands(name, signals["command_speed"], signals["command_steering"])
    return make_recording(name, signals["pose"], speed, command, notes)


def _select_source(
    name: str, role: str, sources: Sequence[Source], choice: str | None, notes: list[str]
) -> Source | None:
    """Return the user's choice for a role, or else the likeliest. Only a speed can be None."""
    flag = "--" + role.replace("_", "-")
    title = ROLES[role]
    available = [source for source in sources if source.role == role]
    likely = [source for source in available if source.rank > UNLIKELY]
    has_several_files = len({source.path for source in sources}) > 1

    def list_names(listed: Sequence[Source]) -> str:
        names = [
            f"{source.path.name}:{source.name}" if has_several_files else source.name
            for source in listed[:MAX_LISTED]
        ]
        return ", ".join(names) or "none"

    nothing_to_take = not choice and not likely
    if role == "speed" and (choice == "none" or nothing_to_take):
        notes.append("No measured speed is used: it comes from the poses.")
        return None

    candidates = [source for source in available if source.chosen] if choice else likely
    if not candidates:
        cause = f"{flag} {choice} matches nothing" if choice else f"found no {title}"
        if available:
            advice = f"Choices for {flag}: {list_names(available)}"
        else:
            advice = f"Add the file that has it, or name it with {flag}"
            if role == "pose" and name.endswith((".csv", ".csv)")):
                advice += " X,Y,YAW"
        raise InputError(f"{name}: {cause}. {advice}")

    highest_rank = max(source.rank for source in candidates)
    best = [source for source in candidates if source.rank == highest_rank]
    if len(best) > 1:
        raise InputError(
            f"{name}: several could be the {title}. Give {flag} one of {list_names(best)}"
        )
    others = [source for source in likely if source is not best[0]]
    hint = f" ({flag} could choose {list_names(others)})" if others and not choice else ""
    notes.append(f"{title.capitalize()}: {list_names(best)}{hint}.")
    return best[0]


def _merge_commands(name: str, speed: Signal, steering: Signal) -> Signal:
    """Join the two commands, from when both are known. Each value holds until its next one."""
    start = max(speed.time[0], steering.time[0])
    ends_first = min(speed, steering, key=lambda signal: signal.time[-1])
    # A command may be sent once and then held. But if a stream of commands ends long before the
    # other begins, the two are from different drives or clocks.
    pause = start - ends_first.time[-1]
    duration = ends_first.time[-1] - ends_first.time[0]
    if len(ends_first.time) > 1 and pause > duration:
        raise InputError(f"{name}: the speed and steering commands share no time")

    time = np.union1d(speed.time, steering.time)
    time = time[time >= start]
    columns = []
    for signal in (speed, steering):
        latest = np.searchsorted(signal.time, time, "right") - 1
        columns.append(signal.values[latest])
    return Signal(time, np.hstack(columns))


def make_recording(
    name: str, pose: Signal, speed: Signal | None, command: Signal, notes: list[str]
) -> Recording:
    """Check that the signals overlap in time, and count their time from the first pose."""
    pose = clean_poses("Pose", pose, notes)
    start = pose.time[0]
    end = pose.time[-1]
    for title, signal in (("commands", command), ("speeds", speed)):
        if signal is not None and (signal.time[0] > end or signal.time[-1] < start):
            raise InputError(
                f"{name}: the poses ({start:.1f} to {end:.1f} s) and the {title} "
                f"({signal.time[0]:.1f} to {signal.time[-1]:.1f} s) share no time. "
                "They must be of one drive, on one clock"
            )
    return Recording(
        name=name,
        pose=_shift_time(pose, start),
        speed=None if speed is None else _shift_time(speed, start),
        command=_shift_time(command, start),
        notes=list(dict.fromkeys(notes)),
    )


def _shift_time(signal: Signal, start: float) -> Signal:
    shifted = Signal(signal.time - start, signal.values)
    is_distinct = np.append(np.diff(shifted.time) > 0, True)  # Rounding can join close stamps.
    return shifted.select(is_distinct)
