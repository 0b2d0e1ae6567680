"""The line that shows a long call is alive."""

import io
import time

import pytest

from jfmm.analysis import progress


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_on_a_terminal(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", screen)
    with progress.progress("Quick"):
        pass
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr(progress, "TICK", 0.01)
    with progress.progress("Fitting") as stage:
        stage("checks")
        for _ in range(3000 if is_terminal else 10):
            if "checks" not in screen.getvalue():
                time.sleep(0.01)
    assert "Quick" not in screen.getvalue()
    assert "Fitting: checks [00:" in screen.getvalue() if is_terminal else not screen.getvalue()


def test_a_notebook_is_watched_too():
    stream = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    assert progress._is_watched(stream)  # noqa: SLF001
