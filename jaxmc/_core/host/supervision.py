"""What an eager call does around a program that calls host functions.

JAX may run them on another thread, turns their exceptions into text, and lets them go on in the
background after Ctrl-C.
"""

import contextlib
import contextvars
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator

import jax
from jax import Array

from jaxmc._core.host.function import HostFunction, Memo

_memos: contextvars.ContextVar[dict[HostFunction, Memo] | None]
_memos = contextvars.ContextVar("memos", default=None)


@contextlib.contextmanager
def remembering() -> Iterator[dict[HostFunction, Memo]]:
    """Within this, a program that runs gives each of its host functions a `Memo`."""
    outer = _memos.get()
    memos = {} if outer is None else outer
    token = _memos.set(memos)
    try:
        yield memos
    finally:
        _memos.reset(token)


def supervised(hosts: set[HostFunction], run: Callable[[], list[Array]]) -> list[Array]:
    """Run a program to its end. Raise what a host function raised, and stop them on Ctrl-C."""
    memos, has_failed = _memos.get(), False
    with _watching_for_ctrl_c() as was_pressed, contextlib.ExitStack() as locks:
        for host in sorted(hosts, key=id):
            locks.enter_context(host.lock)
            host.error, host.memo = None, None if memos is None else memos.setdefault(host, Memo())
            host.should_stop = lambda: has_failed or was_pressed()
        try:
            return jax.block_until_ready(run())
        except (Exception, KeyboardInterrupt) as error:
            has_failed = True
            raised = next((host.error for host in hosts if host.error is not None), error)
            _wait_for_the_device()
            if raised is error:
                raise
        finally:
            for host in hosts:
                host.error, host.memo, host.should_stop = None, None, lambda: False
    raise raised  # This is outside the handler, so that JAX's error does not become its context.


@contextlib.contextmanager
def _watching_for_ctrl_c() -> Iterator[Callable[[], bool]]:
    """Yield a test for Ctrl-C that works on any thread, even while the main one waits for XLA.

    Python runs a signal's handler only on the main thread, but it writes the signal's number to
    the wake-up socket at once.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield lambda: False
        return
    reader, writer = socket.socketpair()

    def signals() -> bytes:
        try:
            return reader.recv(4096, socket.MSG_PEEK)
        except OSError:  # There has been none.
            return b""

    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        previous = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        try:
            yield lambda: signal.SIGINT in signals()
        finally:
            signal.set_wakeup_fd(previous)
            with contextlib.suppress(OSError):  # An event loop may be waiting for them.
                os.write(previous, signals())


def _wait_for_the_device() -> None:
    for array in jax.live_arrays():
        with contextlib.suppress(Exception):
            array.block_until_ready()
