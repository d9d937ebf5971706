"""Keeps Ctrl-C from being lost inside CasADi, and from waiting for a long native call."""

import contextlib
import contextvars
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from types import FrameType
from typing import Any, TypeVar

T = TypeVar("T")

_LONG_CALL = 5e7  # operations on numbers; fewer take about a tenth of a second at most


def interruptibly(operations: float, call: Callable[[], T]) -> T:
    """For native code that releases the GIL. A long call runs in a thread, which Ctrl-C leaves to finish.

    So nothing that the call changes may be used after an interrupt.
    """
    if operations < _LONG_CALL:
        return call()
    pool = ThreadPoolExecutor(1)
    future = pool.submit(contextvars.copy_context().run, call)
    pool.shutdown(wait=False)
    while not future.done():
        wait([future], timeout=0.05)  # not every platform's signals end a wait
    return future.result()


@contextlib.contextmanager
def insistent_interrupts() -> Iterator[None]:
    """CasADi clears whatever is raised while it converts an argument. A user's own handler is left alone."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    try:
        signal.signal(signal.SIGINT, _interrupt)
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _interrupt(_: int, frame: FrameType | None) -> None:
    """Raises at once, and again in CasADi's caller if it does not arrive there."""
    caller = None
    while frame is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] == "casadi":
            caller = frame.f_back
        frame = frame.f_back
    if caller is not None and sys.gettrace() is None:
        caller.f_trace = _insist
        sys.settrace(lambda *_: None)  # a frame's own tracer runs only while there is a global one
    raise KeyboardInterrupt


def _insist(frame: FrameType, event: str, argument: Any) -> None:
    sys.settrace(None)
    frame.f_trace = None
    if not (event == "exception" and issubclass(argument[0], KeyboardInterrupt)):
        raise KeyboardInterrupt
