"""The progress bar, which also says what is being compiled and keeps its clock running."""

import contextlib
import threading
import time
from collections.abc import Iterator

from tqdm import tqdm

_TICK_SECONDS = 2.0


class Progress:
    """Counts cases, from any thread. Each one done here stands for one in every process."""

    def __init__(self, bar: tqdm | None = None, processes: int = 1) -> None:
        self._bar = tqdm(disable=True) if bar is None else bar
        self._processes, self._lock = processes, threading.Lock()
        self.compiling_seconds = 0.0

    def advance(self, cases: int) -> None:
        if not self._bar.disable:
            with self._lock:
                self._bar.update(min(cases * self._processes, self._bar.total - self._bar.n))

    def extend(self, cases: int) -> None:
        """Add cases that the search for a target has asked for."""
        if not self._bar.disable:
            self._bar.total += cases
            self._bar.set_description_str("searching for the target")

    @contextlib.contextmanager
    def compiling(self, name: str) -> Iterator[None]:
        start = time.monotonic()
        self._bar.set_postfix_str(f"compiling {name}")
        yield
        self._bar.set_postfix_str("")
        self.compiling_seconds += time.monotonic() - start


@contextlib.contextmanager
def progress_bar(total: int, done: int, shown: bool, processes: int) -> Iterator[Progress]:
    stopped = threading.Event()
    with tqdm(
        total=total,
        initial=done,
        unit="case",
        disable=not shown,
        smoothing=0,
        mininterval=0.5,
        miniters=1,
    ) as bar:

        def tick() -> None:
            while not stopped.wait(_TICK_SECONDS):
                bar.refresh()

        (clock := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield Progress(bar, processes)
        finally:
            stopped.set()
            clock.join()
