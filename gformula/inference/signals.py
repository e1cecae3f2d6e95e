"""Makes a run end cleanly, with its workers, however it is told to stop."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
WATCH_SECONDS = 1.0


def raise_if_interrupt(error: BaseException) -> None:
    """Ctrl-C during a compiled loop comes out as a SystemError, which must not pass for a fault."""
    cause: BaseException | None = error
    while cause := cause and (cause.__cause__ or cause.__context__):
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None


def _restore_endings() -> None:
    """A forked worker must die when its pool ends it, or the pool waits for it for ever."""
    for ending in ENDINGS:
        if signal.getsignal(ending) is signal.default_int_handler:
            signal.signal(ending, signal.SIG_DFL)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restore_endings)


@contextmanager
def ending_as_interrupt() -> Iterator[None]:
    """Treat a scheduler's SIGTERM as Ctrl-C, unless the program has its own plans for it."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    taken = [own for own in ENDINGS if on_main_thread and signal.getsignal(own) == signal.SIG_DFL]
    for ending in taken:
        signal.signal(ending, signal.default_int_handler)
    try:
        yield
    except Exception as error:
        raise_if_interrupt(error)
        raise
    finally:
        for ending in taken:
            signal.signal(ending, signal.SIG_DFL)


def start_worker(parent: int) -> None:
    """Ctrl-C is left to the parent, which stops the workers. If it is killed, they follow it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(WATCH_SECONDS)
        os._exit(1)

    if os.name == "posix":  # on Windows a launcher may stand between the two
        threading.Thread(target=watch, daemon=True).start()
