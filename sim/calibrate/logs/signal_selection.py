"""Choose a topic or column for each signal of a drive, and join the signals into a recording."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from runtime.errors import InputError

from ..recording import Recording, Signal
from . import name_words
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


def flag_for(role: str) -> str:
    """Return the flag with which a user chooses a role's source."""
    return "--" + role.replace("_", "-")


def assemble_recording(name: str, sources: Sequence[Source], choices: Choices) -> Recording:
    """Load the best source for each role, and return them as the drive called `name`.

    Raises:
        InputError: With the cause, the sources that were taken, and how to choose others.
    """
    notes: list[str] = []
    selected: dict[str, Source] = {}
    problems = []
    for role in ROLES:
        try:
            if source := _select_source(role, sources, choices[role], notes):
                selected[role] = source
        except InputError as error:
            problems.append(str(error))
    taken = _describe_selection(selected, sources)
    if problems:
        raise InputError(f"{name}: {'; and '.join(problems)}. {taken}")
    try:
        return _load_recording(name, selected, notes)._replace(sources=taken)
    except InputError as error:
        raise InputError(f"{error}. {taken}") from None


def _load_recording(name: str, selected: dict[str, Source], notes: list[str]) -> Recording:
    signals = {role: source.load(notes) for role, source in selected.items()}
    speed = signals.get("speed")
    if speed is not None and not speed.values.any():
        notes.append("The measured speed is always 0, so it comes from the poses.")
        speed = None
    command = _merge_commands(name, signals["command_speed"], signals["command_steering"])
    return make_recording(name, signals["pose"], speed, command, notes)


def _list_names(listed: Sequence[Source], sources: Sequence[Source]) -> str:
    """Name each listed source once, as a flag takes it. `sources` are all those of the drive."""
    has_several_files = len({source.path for source in sources}) > 1
    names = list(
        dict.fromkeys(
            f"{source.path.name}:{source.name}" if has_several_files else source.name
            for source in listed
        )
    )
    more = f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else ""
    return ", ".join(names[:MAX_LISTED]) + more


def _describe_selection(selected: dict[str, Source], sources: Sequence[Source]) -> str:
    """Say what was taken for each role, and what else there is."""
    taken = [
        f"{_list_names([source], sources)} as the {ROLES[role]}"
        for role, source in selected.items()
    ]
    used = {
        (source.path, part)
        for source in selected.values()
        for part in (source.name, *source.name.split(","))
    }
    unused = [source for source in sources if (source.path, source.name) not in used]
    others = f" Not taken: {_list_names(unused, sources)}." if unused else ""
    flags = ", ".join(flag_for(role) for role in ROLES)
    return f"Taken: {'; '.join(taken) or 'nothing'}.{others} Choose others with {flags}"


def _select_source(
    role: str, sources: Sequence[Source], choice: str | None, notes: list[str]
) -> Source | None:
    """Return the user's choice for a role, or else the likeliest. Only a speed can be None."""
    flag = flag_for(role)
    title = ROLES[role]
    available = [source for source in sources if source.role == role]
    likely = [source for source in available if source.rank > UNLIKELY]

    nothing_to_take = not choice and not likely
    if role == "speed" and (choice == "none" or nothing_to_take):
        notes.append("No measured speed is used: it comes from the poses.")
        return None

    candidates = [source for source in available if source.chosen] if choice else likely
    if not candidates:
        cause = f"{flag} {choice} matches nothing" if choice else f"found no {title}"
        raise InputError(f"{cause}. {_advice_for_missing(role, sources)}")

    highest_rank = max(source.rank for source in candidates)
    best = [source for source in candidates if source.rank == highest_rank]
    if len(best) > 1:
        raise InputError(
            f"several could be the {title}. Give {flag} one of {_list_names(best, sources)}"
        )
    others = [source for source in likely if source is not best[0]]
    hint = f" ({flag} could choose {_list_names(others, sources)})" if others and not choice else ""
    notes.append(f"{title.capitalize()}: {_list_names(best, sources)}{hint}.")
    return best[0]


def _advice_for_missing(role: str, sources: Sequence[Source]) -> str:
    flag = flag_for(role)
    if role == "pose":
        return f"Add the file that has it, or name it with {flag} X,Y,YAW or {flag} TOPIC"
    advice = f"Add the file that has it, or name it with {flag}"
    raw = [
        source
        for source in sources
        if source.role == role and name_words.RAW_UNIT & set(name_words.split_words(source.name))
    ]
    if raw and role.startswith("command"):
        return (
            f"There is no unit to {_list_names(raw, sources)}: the commands must be a speed in m/s "
            f"and a steering angle in radians, and not shares of full throttle or lock. {advice}"
        )
    return advice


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
