"""Work away from the main thread, with a progress bar, a Cancel button and a line for messages."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from threading import Event, Thread
from typing import Any

from magicgui.widgets import Container, Label, ProgressBar, PushButton, Widget
from qtpy.QtCore import QCoreApplication, QEventLoop, Qt, QTimer
from qtpy.QtWidgets import QSizePolicy

from napari_blurkit._core.errors import CancelledError, explain
from napari_blurkit._core.progress import Monitor, monitored

_POLL_MILLISECONDS = 30
_BAR_STEPS = 1000


@dataclass
class _Job:
    """Shared with the worker thread, which touches no Qt object and so may outlive the dock."""

    work: Callable[[], Any]
    then: Callable[[Any], str | None]
    otherwise: Callable[[], object]
    writes_files: bool
    fraction: float = 0.0
    stage: str = ""
    result: Any = None
    error: Exception | None = None

    def __post_init__(self) -> None:
        self.warnings: list[str] = []
        self.monitor = Monitor(
            on_progress=partial(setattr, self, "fraction"),
            cancelled=Event(),
            on_stage=partial(setattr, self, "stage"),
            on_warning=self.warnings.append,
        )
        self.thread = Thread(target=self._run, name="blurkit-job")

    def _run(self) -> None:
        try:
            with monitored(self.monitor):
                self.result = self.work()
        except Exception as error:
            self.error = error


class JobPanel(Container[Widget]):
    """Runs one job at a time. Starting another drops the first."""

    def __init__(self) -> None:
        """Start idle."""
        self.bar = ProgressBar(max=_BAR_STEPS, readout=False)
        self.cancel_button = PushButton(text="Cancel", tooltip="Stop the work. Nothing half-made is left behind.")
        self.message = _message_label()
        self._running: Container[Widget] = Container(
            widgets=[self.bar, self.cancel_button], layout="horizontal", labels=False
        )
        super().__init__(widgets=[self._running, self.message], labels=False)
        self.margins = self._running.margins = (0, 0, 0, 0)
        self.reword: Callable[[str], str] = str
        """Puts an error or a warning into the dock's own words."""

        self._job: _Job | None = None
        self._stopping: list[_Job] = []
        """Cancelled jobs that may yet finish their files, which the user must then be told."""
        self._error: Exception | None = None
        self._timer = QTimer(self.native)
        self._timer.timeout.connect(lambda: self._poll())
        self.cancel_button.changed.connect(lambda: self.cancel())
        application: Any = QCoreApplication.instance()
        application.aboutToQuit.connect(self._timer.stop)
        self._set_job(None)

    @property
    def busy(self) -> bool:
        """Whether a job is running, or a cancelled save has yet to say how it ended."""
        return self._job is not None or bool(self._stopping)

    def start(
        self,
        doing: str,
        work: Callable[[], Any],
        then: Callable[[Any], str | None],
        otherwise: Callable[[], object] = lambda: None,
        *,
        writes_files: bool = False,
    ) -> None:
        """Run `work` in a thread, and `then` on its result in the main one. `then` returns the closing message.

        `otherwise` is called instead if the work fails. Work that `writes_files` is reported even if it was cancelled
        too late.
        """
        self.cancel()
        job = _Job(work, then, otherwise, writes_files)
        stop = job.monitor.cancelled.set
        application: Any = QCoreApplication.instance()
        for signal in (self.native.destroyed, application.aboutToQuit):
            signal.connect(lambda *_: stop())
        self._error = None
        self._set_job(job)
        self.say(doing)
        job.thread.start()

    def cancel(self, why: str = "Cancelled.") -> None:
        """Stop the job, if there is one, and drop its result."""
        job = self._job
        if job is None:
            return
        job.monitor.cancelled.set()
        if job.writes_files:
            self._stopping.append(job)
        self._error = CancelledError(why)
        self._set_job(None)
        self.say(why)

    def wait(self) -> None:
        """Turn the event loop until there is no job, and raise what went wrong with the last one."""
        while self.busy:
            QCoreApplication.processEvents(QEventLoop.ProcessEventsFlag.WaitForMoreEvents)
        if self._error is not None:
            raise self._error

    def say(self, text: str, *, error: bool = False) -> None:
        """Show a message."""
        self.message.value = text
        self.message.native.setStyleSheet("color: #e8604c" if error else "")

    def attempt(self, action: Callable[[], str | None]) -> None:
        """Run `action` here and now, and show what it returns or what went wrong."""
        try:
            text = action()
        except Exception as error:
            self._fail(error)
        else:
            if text is not None:
                self.say(text)

    def _fail(self, error: Exception) -> None:
        self._error = error
        self.say(self.reword(explain(error)), error=True)

    def _set_job(self, job: _Job | None) -> None:
        self._job = job
        self._running.visible = job is not None
        self.bar.range = (0, 0)  # With no range, the bar only shows that something is going on.
        if self.busy:
            self._timer.start(_POLL_MILLISECONDS)
        else:
            self._timer.stop()

    def _poll(self) -> None:
        for stopped in [job for job in self._stopping if not job.thread.is_alive()]:
            self._stopping.remove(stopped)
            if stopped.error is None:
                self._error = None
                self.attempt(partial(self._closing_message, stopped))
        job = self._job
        if job is not None and job.thread.is_alive():
            self._show_progress(job)
            return
        self._set_job(None)
        if job is None:
            return
        if job.error is None:
            self.say("")
            self.attempt(partial(self._closing_message, job))
        elif not isinstance(job.error, CancelledError):
            job.otherwise()
            self._fail(job.error)

    def _show_progress(self, job: _Job) -> None:
        if job.stage:
            self.say(f"{job.stage}…")
        if job.fraction:
            self.bar.range = (0, _BAR_STEPS)
            self.bar.value = min(int(_BAR_STEPS * job.fraction), _BAR_STEPS)

    def _closing_message(self, job: _Job) -> str:
        text = job.then(job.result) or self.message.value
        warnings = map(self.reword, dict.fromkeys(job.warnings))
        return " ".join(filter(None, (text, *warnings)))


def _message_label() -> Label:
    label = Label()
    label.native.setTextFormat(Qt.TextFormat.PlainText)
    label.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.native.setWordWrap(True)
    label.native.setAlignment(Qt.AlignmentFlag.AlignTop)
    # A long path in a message must not widen the dock.
    policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    policy.setHeightForWidth(True)
    label.native.setSizePolicy(policy)
    return label
