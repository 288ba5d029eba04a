"""How a signal stops the command."""

import signal
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

from feglio.errors import Stopped


class StopSignals:
    """The handler of Ctrl-C, SIGTERM and SIGHUP, which raises `Stopped` wherever the program happens to be.

    Python drops an exception that is raised in a finaliser or in the callback of a weak reference. So the signal is
    remembered, and a run that goes on regardless is stopped at its next line of progress.
    """

    def __init__(self) -> None:
        self._received: int | None = None
        self._report_dropped = sys.unraisablehook

    def install(self) -> None:
        sys.unraisablehook = self._note_dropped
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) != signal.SIG_IGN or number != signal.SIGHUP:  # as under nohup
                signal.signal(number, self._stop)

    def guard(self, progress: Callable[[str], None]) -> Callable[[str], None]:
        """Return `progress`, made to stop a run that has outlived its signal."""

        def guarded(line: str) -> None:
            if self._received is not None:
                raise Stopped(self._received)
            progress(line)

        return guarded

    def _stop(self, number: int, _frame: FrameType | None) -> None:
        self._received = number
        raise Stopped(number)

    def _note_dropped(self, dropped: Any) -> None:
        if not isinstance(dropped.exc_value, Stopped):
            self._report_dropped(dropped)
