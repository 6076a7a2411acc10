"""Progress of long work on standard error: a bar on a terminal, plain lines in a log."""

from __future__ import annotations

import sys
import time
from typing import Self

from tqdm import tqdm

_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    """Counts steps, with an estimate of the time left where their total is known."""

    def __init__(self, label: str, total: int | None, *, shown: bool) -> None:
        on_terminal = shown and sys.stderr.isatty()
        self._bar = tqdm(desc=label, total=total, delay=0.5, leave=False) if on_terminal else None
        self._label, self._total, self._shown, self._done = label, total, shown, 0
        self._start = self._last_line = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, steps: int = 1, note: str = "") -> None:
        """Count finished steps."""
        self._done += steps
        now = time.monotonic()
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(steps)
        elif self._shown and now - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._last_line, elapsed = now, now - self._start
            line = f"{self._label}: {self._done} steps in {tqdm.format_interval(elapsed)}"
            if self._total:
                left = tqdm.format_interval(elapsed * (self._total / self._done - 1))
                line = f"{self._label}: {self._done} of {self._total}, about {left} left"
            print(line + (f", {note}" if note else ""), file=sys.stderr, flush=True)
