"""Says what is being done, whenever that takes more than a moment."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

PATIENCE_SECONDS, TICK_SECONDS = 2.0, 0.25
COMPILING = "and compiling, as only the first run does"

_current: ContextVar[ExitStack | None] = ContextVar("stage", default=None)  # holds its ticker


def stage(doing: str) -> None:
    """Name the work that begins now. With no words, be silent, as for a progress bar."""
    if current := _current.get():
        current.close()
        if doing:
            current.enter_context(_ticking(doing))


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    """Show the stages that begin within this block on standard error, if that is wanted."""
    with ExitStack() as current:
        token = _current.set(current if wanted else _current.get())
        try:
            yield
        finally:
            _current.reset(token)


@contextmanager
def _ticking(doing: str) -> Iterator[None]:
    """Show a stage once it has lasted: on a terminal with its seconds, and in a log just once."""
    from numba.core import event
    from tqdm import tqdm

    began, ended = time.monotonic(), threading.Event()

    def tick() -> None:
        if ended.wait(PATIENCE_SECONDS):
            return
        with tqdm(desc=doing, bar_format="{desc}", leave=False, disable=None) as line:
            logged = ""
            while not ended.is_set():
                text = f"{doing}, {COMPILING}" if compilations.buffer else doing
                if not line.disable:
                    line.set_description_str(f"{text}: {time.monotonic() - began:.0f} s")
                elif text != logged:
                    print(f"{text}...", file=sys.stderr, flush=True)
                    logged = text
                ended.wait(TICK_SECONDS)

    with event.install_recorder("numba:compile") as compilations:
        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            ended.set()
            ticker.join()
