"""A line on the terminal or in a notebook that shows a long call is alive, and what it is doing."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

DELAY, TICK = 3.0, 0.5  # seconds before the line appears, and between its updates


@contextlib.contextmanager
def progress(title: str) -> Iterator[Callable[[str], None]]:
    """Gives a function that names the current stage.

    A thread does the drawing, since one stage may take long.
    """
    stages = [""]
    done = threading.Event()
    start = time.monotonic()

    def draw() -> None:
        if done.wait(DELAY):
            return
        from tqdm import tqdm

        with tqdm(desc=title, bar_format="{desc}", leave=False, file=sys.stderr) as line:
            while not done.is_set():
                elapsed = tqdm.format_interval(time.monotonic() - start)
                line.set_description_str(f"{title}: {stages[-1]} [{elapsed}]")
                done.wait(TICK)

    thread = threading.Thread(target=draw, daemon=True)
    is_watched = _is_watched(sys.stderr)
    if is_watched:
        thread.start()
    try:
        yield stages.append
    finally:
        done.set()
        if is_watched:
            thread.join()


def _is_watched(stream: object) -> bool:
    """A notebook's stream is no terminal, but redraws a line as one does."""
    is_notebook = any(each.__module__.startswith("ipykernel.") for each in type(stream).__mro__)
    return is_notebook or bool(getattr(stream, "isatty", bool)())
