"""Says what is being done, whenever that takes more than a moment."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

PATIENCE_SECONDS, TICK_SECONDS = 2.0, 0.25
COMPILING = "and compiling, as only the first run does"


class _Ticker:
    """On a terminal it keeps one line up to date. In a log it writes each stage once."""

    def __init__(self) -> None:
        self.doing, self.since, self.shown, self.has_compiled = "", 0.0, "", False
        self.lock, self.finished = threading.Lock(), threading.Event()

    def begin(self, doing: str) -> None:
        with self.lock:
            if self.shown and sys.stderr.isatty():
                print(f"\r{' ' * len(self.shown)}\r", end="", file=sys.stderr, flush=True)
            self.doing, self.since, self.shown = doing, time.monotonic(), ""
            self.has_compiled = False

    def watch(self) -> None:
        while not self.finished.wait(TICK_SECONDS):
            with self.lock:
                if self.doing and (seconds := time.monotonic() - self.since) > PATIENCE_SECONDS:
                    self._show(seconds)

    def _show(self, seconds: float) -> None:
        text = f"{self.doing}, {COMPILING}" if self.has_compiled else self.doing
        if sys.stderr.isatty():
            self.shown = f"{text}: {seconds:.0f} s"
            print(f"\r{self.shown}", end="", file=sys.stderr, flush=True)
        elif text != self.shown:
            self.shown = text
            print(f"{text}...", file=sys.stderr, flush=True)


_ticker: ContextVar[_Ticker | None] = ContextVar("ticker", default=None)


def stage(doing: str) -> None:
    """Name the work that begins now. With no words, be silent, as for a progress bar."""
    if ticker := _ticker.get():
        ticker.begin(doing)


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    if not wanted:
        yield
        return
    from numba.core import event

    class OnCompiling(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            ticker.has_compiled = True

        def on_end(self, _: object) -> None:
            pass

    ticker = _Ticker()
    token, watcher = _ticker.set(ticker), threading.Thread(target=ticker.watch, daemon=True)
    watcher.start()
    try:
        with event.install_listener("numba:compile", OnCompiling()):
            yield
    finally:
        ticker.begin("")
        ticker.finished.set()
        watcher.join()
        _ticker.reset(token)
