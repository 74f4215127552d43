"""Taking SIGTERM as a request to save and stop, which the ranks then carry out together."""

import signal
import threading
from typing import Any, Self


class Termination:
    """Inside its `with` block, SIGTERM only sets `requested`.

    Lightning's handler is kept out meanwhile. It starts a collective call from wherever the signal finds a rank,
    and the others, which are in another call, then wait for ever. The Trainer has no switch for it.
    """

    def __init__(self) -> None:
        self.requested = False

    def __enter__(self) -> Self:
        self.register = register = signal.signal
        if threading.current_thread() is threading.main_thread():
            self.handler = register(signal.SIGTERM, lambda *_: setattr(self, "requested", True))
            signal.signal = lambda kind, handler: self.handler if kind == signal.SIGTERM else register(kind, handler)  # type: ignore[assignment]
        return self

    def __exit__(self, *_: Any) -> None:
        if signal.signal is not self.register:
            signal.signal = self.register
            signal.signal(signal.SIGTERM, self.handler or signal.SIG_DFL)

    def __getstate__(self) -> dict[str, Any]:
        return {"requested": self.requested}
