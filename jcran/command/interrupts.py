"""Ctrl-C ends the command at once, whatever it is doing.

A `KeyboardInterrupt` cannot: it waits for compiled code to return, a destructor may swallow it, and
Python's own shutdown crashes while XLA is compiling. Every file is written atomically, so to leave
without cleaning up loses only the chunk in hand. This module must stay quick to import.
"""

import contextlib
import os
import shlex
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from typing import NoReturn

_STATUS = 130
_stopping = threading.RLock()
_advice = ""


def resume_with(override: str) -> None:
    """Name the override that makes the same command go on from where it was stopped."""
    global _advice
    _advice = f" To go on, repeat the command with {shlex.quote(override)}"


@contextlib.contextmanager
def exit_at_once() -> Iterator[None]:
    in_main_thread = threading.current_thread() is threading.main_thread()
    # A shell makes its background jobs ignore the signal, and that is not ours to undo.
    if not in_main_thread or signal.getsignal(signal.SIGINT) in (signal.SIG_IGN, None):
        yield
        return
    # A handler runs only once the main thread is back in Python. The socket is written at once.
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    (watcher := threading.Thread(target=_watch, args=(receiver,), daemon=True)).start()
    earlier_handler = signal.signal(signal.SIGINT, lambda *_: _stop())
    earlier_socket = signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier_socket)
        signal.signal(signal.SIGINT, earlier_handler)
        sender.shutdown(socket.SHUT_WR)
        watcher.join()
        sender.close()
        receiver.close()


def _watch(receiver: socket.socket) -> None:
    while numbers := receiver.recv(64):
        if signal.SIGINT in numbers:
            _stop()


def _stop() -> NoReturn:
    with _stopping:
        try:
            with contextlib.suppress(Exception):
                _kill_jobs()
            os.write(2, f"\njcran: interrupted.{_advice}\n".encode(errors="backslashreplace"))
        finally:
            os._exit(_STATUS)


def _kill_jobs() -> None:
    """The processes of a multirun would otherwise work on, unseen."""
    if (psutil := sys.modules.get("psutil")) is not None:
        for child in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                # joblib's tracker ends by itself, once it has freed the workers' semaphores.
                if "resource_tracker" not in " ".join(child.cmdline()):
                    child.kill()
