"""Puts off a request to stop until all ranks can act on it together."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class StopRequest:
    """Ranks get a signal at different points of their work, so the handler only takes note.

    Attributes:
        number: The signal that has come and has not been dealt with, or 0.
    """

    def __init__(self) -> None:
        self.number = 0

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Notes SIGTERM and SIGINT. One that is still open at the end has its usual effect."""
        if threading.current_thread() is not threading.main_thread():
            yield  # Python lets no other thread handle signals.
            return
        previous = {n: signal.signal(n, self._note) for n in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for number, handler in previous.items():
                if signal.getsignal(number) == self._note:
                    signal.signal(number, signal.SIG_DFL if handler is None else handler)
            pending, self.number = self.number, 0
            if pending:
                signal.raise_signal(pending)

    def _note(self, number: int, _: object) -> None:
        if number == self.number == signal.SIGINT:  # The user will not wait for the step.
            self.number = 0
            raise KeyboardInterrupt
        self.number = number
