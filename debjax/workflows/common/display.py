"""Progress on standard error: bars in a terminal or a notebook, occasional lines in a log."""

import contextlib
import time
from collections.abc import Iterator

import rich.console
import rich.progress

from debjax.support.progress import Progress, silent

_SECONDS_BETWEEN_LINES = 15


@contextlib.contextmanager
def progress_display(shown: bool) -> Iterator[Progress]:
    """Give a `Progress` that shows itself until the block ends."""
    console = rich.console.Console(stderr=True, markup=False, highlight=False)
    if not shown:
        yield silent
    elif console.is_terminal or console.is_jupyter:
        with _Bars(console) as bars:
            yield bars.show
    else:
        yield _Lines(console).show


class _Bars(rich.progress.Progress):
    def __init__(self, console: rich.console.Console):
        super().__init__(
            rich.progress.TextColumn("{task.description:<11}"),
            rich.progress.BarColumn(24),
            rich.progress.TimeElapsedColumn(),
            rich.progress.TextColumn("{task.fields[note]}", markup=False),
            console=console,
            redirect_stdout=False,
        )
        self.stages: dict[str, rich.progress.TaskID] = {}

    def show(self, stage: str, share: float, note: str) -> None:
        if stage not in self.stages:
            for earlier in self.stages.values():
                self.stop_task(earlier)
            self.stages[stage] = self.add_task(stage, total=1, note="")
        self.update(self.stages[stage], completed=share, note=note)


class _Lines:
    def __init__(self, console: rich.console.Console):
        self.console, self.stage, self.last = console, "", 0.0

    def show(self, stage: str, share: float, note: str) -> None:
        if stage != self.stage or time.monotonic() > self.last + _SECONDS_BETWEEN_LINES:
            self.stage, self.last = stage, time.monotonic()
            self.console.print(
                f"{stage}: {share:.0%}{f' ({note})' if note else ''}", soft_wrap=True
            )
