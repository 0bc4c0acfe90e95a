"""Putting off Ctrl-C over work that must not stop half way."""

import ctypes
import signal
from importlib import import_module
from typing import Any

# `signal.signal` wraps this function, and tries to make each handler an enum. That takes 2 % of a scan's time.
_set_handler = import_module("_signal").signal
_sigaction = ctypes.PyDLL(None).sigaction
_Action = ctypes.c_char * 256  # room for any system's struct sigaction
_SIGINT, _DEFAULT = int(signal.SIGINT), int(signal.SIG_DFL)


class DeferredInterrupt:
    """A context manager. A Ctrl-C within it only sets `is_pending`, and takes its usual course at the end."""

    is_pending = False

    def __enter__(self) -> "DeferredInterrupt":
        # Python does not know of a handler that is written in C, as rclpy's is, and would not put it back.
        self._action: Any = _Action()
        _sigaction(_SIGINT, None, self._action)
        try:
            self._handler = _set_handler(_SIGINT, self._note)
        except ValueError:  # This is not the main thread, which alone is interrupted.
            self._action = None
        return self

    def __exit__(self, *_: object) -> None:
        if self._action is not None:
            _set_handler(_SIGINT, self._handler or _DEFAULT)
            _sigaction(_SIGINT, self._action, None)
            if self.is_pending:
                signal.raise_signal(_SIGINT)

    def _note(self, *_: object) -> None:
        self.is_pending = True
