import threading
import time
import warnings

import pytest

from pnpd_torch.cli import main
from pnpd_torch.viewer import window
from pnpd_torch.viewer.worker import PREVIEWING, Worker


def outcome_of(worker):
    while (outcome := worker.poll()) is None:
        time.sleep(0.001)
    return outcome


def two_steps(stage):
    """A task that waits between its steps, its two events, and the steps that it has passed."""
    begun, go_on, passed = threading.Event(), threading.Event(), []

    def task(progress):
        for step in range(2):
            progress(stage, step, 2)
            passed.append(step)
            begun.set()
            assert go_on.wait(10)

    return task, begun, go_on, passed


def test_a_cancelled_task_stops_at_its_next_step():
    worker, (task, begun, go_on, passed) = Worker(), two_steps("Restoring")
    worker.submit(task, print)
    assert begun.wait(10)
    assert worker.progress == ("Restoring", 0, 2)
    worker.cancel()
    go_on.set()
    assert outcome_of(worker).is_cancelled
    assert passed == [0]


@pytest.mark.parametrize(("stage", "steps"), [(PREVIEWING, [0]), ("Estimating", [0, 1])])
def test_a_newer_task_cuts_a_preview_short_but_no_estimate(stage, steps):
    worker, (task, begun, go_on, passed) = Worker(), two_steps(stage)
    worker.submit(task, print)
    assert begun.wait(10)
    worker.submit(lambda _: "newer", print)
    go_on.set()
    assert outcome_of(worker).value == "newer"
    assert passed == steps


def test_errors_and_warnings_come_back_as_sentences():
    def task(_):
        warnings.warn("take prior='tv'", stacklevel=1)
        raise MemoryError

    (worker := Worker()).submit(task, print)
    outcome = outcome_of(worker)
    assert outcome.warnings == ["take --prior tv"]
    assert outcome.error.startswith("out of memory")


@pytest.mark.parametrize(("found", "words"), [(None, "[napari]"), (True, "no display")])
def test_the_command_says_what_the_window_needs(found, words, monkeypatch, capsys):
    monkeypatch.setattr(window, "find_spec", lambda _: found)
    monkeypatch.setattr(window.sys, "platform", "linux")
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    assert main(["view"]) == 1
    assert words in capsys.readouterr().err
