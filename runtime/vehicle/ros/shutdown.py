"""When the node must stop the car and exit: on a signal, or when its launcher has gone.

`ros2 launch` does not pass SIGTERM on, and nothing can pass SIGKILL on. So the node polls its
parent's process id, which changes when the parent ends. Linux's PR_SET_PDEATHSIG is not used, since
it also fires when only the thread that started the node ends. Under systemd the parent never
changes, and neither does it for process 1 of a container.
"""

import os
import signal
from pathlib import Path


def _ignores_hangups(process_id: int) -> bool:
    """Return whether a process ignores SIGHUP, or True if that cannot be found out."""
    try:
        status = Path(f"/proc/{process_id}/status").read_bytes()
        ignored_signals = int(status.partition(b"\nSigIgn:")[2].split()[0], 16)
    except (OSError, IndexError, ValueError):
        return True
    return bool(ignored_signals & (1 << (signal.SIGHUP - 1)))


class ShutdownWatch:
    """Watches for a reason to exit. Make it early: it takes the present parent for the launcher."""

    def __init__(self) -> None:
        self._parent_id = os.getppid()
        self._under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        # `nohup NODE` is meant to outlive its shell. With `nohup LAUNCHER`, the node has only
        # inherited the ignored signal, and must still end with its launcher.
        self._outlives_parent = self._under_nohup and not _ignores_hangups(self._parent_id)
        self._received: list[int] = []

    def catch_signals(self) -> None:
        """Record SIGINT, SIGTERM and SIGHUP instead of dying of them. `nohup` is respected."""
        numbers = [signal.SIGINT, signal.SIGTERM]
        if not self._under_nohup:
            numbers.append(signal.SIGHUP)
        for number in numbers:
            signal.signal(number, lambda received, _frame: self._received.append(received))

    def reason(self) -> str | None:
        """Return why the node must exit now, or None if it may go on."""
        if self._received:
            return f"it received {signal.Signals(self._received[0]).name}"
        if not self._outlives_parent and os.getppid() != self._parent_id:
            return f"the process that launched it ({self._parent_id}) has ended"
        return None
