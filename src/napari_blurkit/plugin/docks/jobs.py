"""Work away from the main thread, with a progress bar, a Cancel button and a line for messages."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from threading import Event, Thread
from typing import Any

from qtpy.QtCore import QCoreApplication, QEvent, Qt, QTimer
from qtpy.QtWidgets import QHBoxLayout, QLabel, QProgressBar, QPushButton, QSizePolicy, QVBoxLayout, QWidget

from napari_blurkit._core.errors import CancelledError, explain
from napari_blurkit._core.progress import Monitor, monitored
from napari_blurkit.plugin.docks.form import settling_timer

_POLL_MILLISECONDS = 30
_BAR_STEPS = 1000


@dataclass
class _Job:
    """Shared with the worker thread, which touches no Qt object and so may outlive the dock."""

    work: Callable[[], Any]
    then: Callable[[Any], str | None]
    otherwise: Callable[[], object]
    fraction: float = 0.0
    stage: str = ""
    result: Any = None
    error: Exception | None = None

    def __post_init__(self) -> None:
        self.warnings: list[str] = []
        self.monitor = Monitor(
            partial(setattr, self, "fraction"), Event(), partial(setattr, self, "stage"), self.warnings.append
        )
        self.thread = Thread(target=self._run, name="blurkit-job")

    def _run(self) -> None:
        try:
            with monitored(self.monitor):
                self.result = self.work()
        except Exception as error:
            self.error = error


class JobPanel(QWidget):
    """Runs one job at a time. Starting another drops the first."""

    def __init__(self) -> None:
        """Start idle."""
        super().__init__()
        self.bar, self.cancel_button, self.message = QProgressBar(), QPushButton("Cancel"), QLabel()
        self.bar.setTextVisible(False)
        self.cancel_button.setToolTip("Stop the work. Nothing half-made is left behind.")
        self.message.setTextFormat(Qt.TextFormat.PlainText)
        self.message.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.message.setWordWrap(True)
        self.message.setAlignment(Qt.AlignmentFlag.AlignTop)
        # A long path in a message must not widen the dock.
        policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        policy.setHeightForWidth(True)
        self.message.setSizePolicy(policy)
        layout, line = QVBoxLayout(self), QHBoxLayout()
        layout.setContentsMargins(0, 0, 0, 0)
        line.addWidget(self.bar)
        line.addWidget(self.cancel_button)
        layout.addLayout(line)
        layout.addWidget(self.message)

        self._job: _Job | None = None
        self._timer, self._hidden = QTimer(self), settling_timer(self, 0, self._cancel_if_closed)
        self._timer.timeout.connect(self._poll)
        self.cancel_button.clicked.connect(lambda: self.cancel())
        application: Any = QCoreApplication.instance()
        application.aboutToQuit.connect(self.cancel)
        self._set_job(None)

    @property
    def busy(self) -> bool:
        """Whether a job is running."""
        return self._job is not None

    def start(
        self,
        doing: str,
        work: Callable[[], Any],
        then: Callable[[Any], str | None],
        otherwise: Callable[[], object] = lambda: None,
    ) -> None:
        """Run `work` in a thread, and `then` on its result in the main one. `then` returns the closing message.

        `otherwise` is called instead if the work fails.
        """
        self.cancel()
        job = _Job(work, then, otherwise)
        self.destroyed.connect(lambda *_, stop=job.monitor.cancelled.set: stop())
        self._set_job(job)
        self.say(doing)
        job.thread.start()

    def cancel(self, why: str = "Cancelled.") -> None:
        """Stop the job, if there is one, and drop its result."""
        if self._job is not None:
            self._job.monitor.cancelled.set()
            self._set_job(None)
            self.say(why)

    def say(self, text: str, *, error: bool = False) -> None:
        """Show a message."""
        self.message.setText(text)
        self.message.setStyleSheet("color: #e8604c" if error else "")

    def attempt(self, action: Callable[[], str | None]) -> None:
        """Run `action` here and now, and show what it returns or what went wrong."""
        try:
            if (text := action()) is not None:
                self.say(text)
        except Exception as error:
            self.say(explain(error), error=True)

    def event(self, event: QEvent | None) -> bool:
        """Stop the work when the dock or the viewer closes, but not when the dock is only behind another."""
        if event is not None and event.type() == QEvent.Type.Hide and not event.spontaneous():
            self._hidden.start()
        return super().event(event)

    def _cancel_if_closed(self) -> None:
        outermost: QWidget = self
        while (parent := outermost.parentWidget()) is not None:
            outermost = parent
        if not outermost.isVisible():
            self.cancel()

    def _set_job(self, job: _Job | None) -> None:
        self._job = job
        self.bar.setVisible(job is not None)
        self.cancel_button.setVisible(job is not None)
        self.bar.setRange(0, 0)
        if job is None:
            self._timer.stop()
        else:
            self._timer.start(_POLL_MILLISECONDS)

    def _poll(self) -> None:
        if (job := self._job) is None:
            return
        if job.thread.is_alive():
            if job.stage:
                self.say(f"{job.stage}…")
            if job.fraction:
                self.bar.setRange(0, _BAR_STEPS)
                self.bar.setValue(int(_BAR_STEPS * job.fraction))
            return
        self._set_job(None)
        if job.error is None:
            self.say("")
            self.attempt(
                lambda: " ".join(
                    filter(None, (job.then(job.result) or self.message.text(), *dict.fromkeys(job.warnings)))
                )
            )
        elif not isinstance(job.error, CancelledError):
            job.otherwise()
            self.say(explain(job.error), error=True)
