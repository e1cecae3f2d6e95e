"""Makes a run end cleanly, with its workers, however it is told to stop."""

import math
import os
import signal
import sys
import threading
import time
from _thread import interrupt_main
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
WATCH_SECONDS = 1.0
AGAIN_SECONDS = 0.05


def raise_if_interrupt(error: BaseException) -> None:
    """Raise the Ctrl-C that lies behind an error, if one does.

    During a compiled loop it comes out as a SystemError, which must not pass for a fault.
    """
    cause: BaseException | None = error
    while cause := cause and (cause.__cause__ or cause.__context__):
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None


def _restore_endings() -> None:
    """Let SIGTERM and SIGHUP kill a forked worker, or its pool would wait for it for ever."""
    for ending in ENDINGS:
        if signal.getsignal(ending) is signal.default_int_handler:
            signal.signal(ending, signal.SIG_DFL)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restore_endings)


def _on_main_thread() -> bool:
    """Say whether this is the main thread, the only one that gets signals and sets handlers."""
    return threading.current_thread() is threading.main_thread()


@contextmanager
def ending_as_interrupt() -> Iterator[None]:
    """Treat a scheduler's SIGTERM as Ctrl-C, unless the program has its own plans for it."""
    if not _on_main_thread():
        yield
        return
    taken = [ending for ending in ENDINGS if signal.getsignal(ending) == signal.SIG_DFL]
    for ending in taken:
        signal.signal(ending, signal.default_int_handler)
    try:
        with _repeating_lost_interrupts():
            yield
    except Exception as error:
        raise_if_interrupt(error)
        raise
    finally:
        for ending in taken:
            signal.signal(ending, signal.SIG_DFL)


@contextmanager
def _repeating_lost_interrupts() -> Iterator[None]:
    """Repeat an interrupt that lands in a finaliser or a callback, which Python only prints."""
    usual = sys.unraisablehook

    def repeat(lost: Any) -> None:
        if isinstance(lost.exc_value, KeyboardInterrupt):
            threading.Timer(AGAIN_SECONDS, interrupt_main).start()  # once the finaliser is over
        else:
            usual(lost)

    sys.unraisablehook = repeat
    try:
        yield
    finally:
        sys.unraisablehook = usual


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C until the end of a short step that must not be left half done."""
    arrived: list[int] = []
    held = [
        number
        for number in (signal.SIGINT, *ENDINGS)
        if _on_main_thread() and signal.getsignal(number) is signal.default_int_handler
    ]
    try:
        for number in held:
            signal.signal(number, lambda received, _: arrived.append(received))
        yield
    finally:
        for number in held:
            signal.signal(number, signal.default_int_handler)
        if arrived:
            raise KeyboardInterrupt


def start_worker(parent: int) -> None:
    """Set up a worker process to leave Ctrl-C to its parent, and to end if that is killed."""
    from joblib.externals.loky import process_executor

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # joblib takes a worker that grows by 300 MB for leaking, and restarts it with a warning.
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(WATCH_SECONDS)
        os._exit(1)

    if os.name == "posix":  # on Windows a launcher may stand between the two
        threading.Thread(target=watch, daemon=True).start()
