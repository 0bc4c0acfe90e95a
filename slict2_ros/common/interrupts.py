"""Putting off Ctrl-C over work that must not stop half way."""

import ctypes
import signal
from typing import Any

_sigaction = ctypes.CDLL(None).sigaction
_Action = ctypes.c_char * 256  # room for any system's struct sigaction


class DeferredInterrupt:
    """A context manager. A Ctrl-C within it only sets `is_pending`, and takes its usual course at the end."""

    is_pending = False

    def __enter__(self) -> "DeferredInterrupt":
        # Python does not know of a handler that is written in C, as rclpy's is, and would not put it back.
        self._action: Any = _Action()
        _sigaction(signal.SIGINT, None, self._action)
        try:
            self._handler = signal.signal(signal.SIGINT, self._note)
        except ValueError:  # This is not the main thread, which alone is interrupted.
            self._action = None
        return self

    def __exit__(self, *_: object) -> None:
        if self._action is not None:
            signal.signal(signal.SIGINT, self._handler or signal.SIG_DFL)
            _sigaction(signal.SIGINT, self._action, None)
            if self.is_pending:
                signal.raise_signal(signal.SIGINT)

    def _note(self, *_: object) -> None:
        self.is_pending = True
