"""What the detector can be prepared with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from ..checks import not_negative, whole
from ..demod.model import Floats, Model
from ..demod.visits import Visits
from ..imaging import Reducer
from . import search
from .acquisition import Acquisition
from .search import Sighting
from .settings import Settings

T = TypeVar("T")
MAX_MEASURED_BINS = 50_000_000


@dataclass(frozen=True, eq=False)
class ScanSettings:
    """Settings that hold until the detector's `end_scan`, and are then put back.

    With `hold`, nobody can change the others either. Unless `replay`, a pause does not rewind
    the plan: it would store a row twice.
    """

    changes: Mapping[str, Any] = field(default_factory=dict)
    hold: bool = False
    replay: bool = False


@dataclass(frozen=True)
class Request(Generic[T]):
    """Work for the next `trigger` or `kickoff`. Its result is the `value` of their status."""

    collected: ClassVar[bool] = False
    side: str = field(default="", kw_only=True, repr=False)
    """With both transitions: the suffix of the one to work on."""

    def carry_out(self, acquisition: Acquisition) -> T:
        acquisition.turn_to(self.side)
        return self.run(acquisition)

    def run(self, acquisition: Acquisition) -> T:
        raise NotImplementedError


@dataclass(frozen=True)
class Measurements(Request[dict[str, Any]]):
    """What each `kickoff` of the detector counts, with no gap, for one event of arrays.

    Parameters
    ----------
    count
        How many measurements, each as long as the detector's `integration_time`.
    run_in
        Seconds to let pass first, as for the `Flight` of a stage. Rounded to whole sweeps.
    """

    collected: ClassVar[bool] = True
    side: str = field(default="", init=False, repr=False)
    count: int = 100
    run_in: float = 0.0

    def __post_init__(self) -> None:
        whole("count", self.count)
        not_negative("run_in", self.run_in)

    def check(self, settings: Settings) -> None:
        """Raise ValueError if the detector cannot fly these. It calls this itself.

        Parameters
        ----------
        settings
            The detector's.
        """
        if self.count * settings.sweep.bins > MAX_MEASURED_BINS:
            raise ValueError(
                f"That is over {MAX_MEASURED_BINS:,} bins. Take fewer at each kickoff."
            )
        if settings.both:
            raise ValueError(
                "A flight has no time to change between transitions. Set transition to 'lower' or "
                "'upper', or use raster_scan, time_trace or triggers."
            )

    def ready(self, acquisition: Acquisition) -> tuple[object, ...]:
        """Do what is slow the first time: learn the resonance's shape, and load the tracker.

        Parameters
        ----------
        acquisition
            The detector gives it, on its own thread.
        """
        search.ensure_line(acquisition)
        return (acquisition.tracker,)

    def run(self, acquisition: Acquisition) -> dict[str, Any]:
        """Count, and give the values of one event.

        Parameters
        ----------
        acquisition
            The detector gives it, on its own thread.
        """
        self.check(acquisition.settings)
        self.ready(acquisition)
        visits, times = Record(self.count, tracked=True, run_in=self.run_in).timed(acquisition)
        return acquisition.reducer.reduce({"": visits}) | {"elapsed": times}


@dataclass(frozen=True)
class Record(Request[Visits]):
    """`count` gapless visits of `sweeps` each, or of the integration time."""

    count: int = 1
    sweeps: int | None = None
    center: float | None = None
    """Where to put the window first."""
    tracked: bool = False
    """With the tracker and the sweep shape that are set. Otherwise one sawtooth stays put."""
    expected: Floats | None = None
    """Restarts the tracker at the first of these resonances, to expect the others in turn."""
    model: Model | None = None
    """What the tracker looks for, if the plan has learned more than the detector."""
    run_in: float = 0.0

    def run(self, acquisition: Acquisition) -> Visits:
        return self.timed(acquisition)[0]

    def timed(self, acquisition: Acquisition) -> tuple[Visits, Floats]:
        """Also the middle of each visit, on the counter's clock."""
        if self.center is not None:
            acquisition.move_window(self.center)
        if self.expected is not None and acquisition.tracker:
            acquisition.tracker.restart(
                self.expected[0], self.expected if len(self.expected) > 1 else None
            )
        sweeps = self.sweeps or acquisition.settings.sweeps
        with acquisition.recording(self.tracked, self.model) as recorder:
            recorder.skip(round(self.run_in * acquisition.settings.sweep.rate))
            return recorder.take_timed(self.count, sweeps)


@dataclass(frozen=True)
class Stream(Request[tuple[dict[str, Visits], Floats]]):
    """The next visits of a trace, and their times. The counter runs on until another request."""

    count: int
    reducer: Reducer

    def carry_out(self, acquisition: Acquisition) -> tuple[dict[str, Visits], Floats]:
        return acquisition.measure(self.count, self.reducer, run_on=True)


@dataclass(frozen=True)
class Ready(Request[bool]):
    """Do what a first trigger would do before it measures."""

    def run(self, acquisition: Acquisition) -> bool:
        search.ensure_line(acquisition)
        return True


@dataclass(frozen=True)
class MoveWindow(Request[float]):
    center: float

    def run(self, acquisition: Acquisition) -> float:
        acquisition.move_window(self.center)
        return acquisition.microwaves.center


@dataclass(frozen=True)
class Search(Request[list[Sighting]]):
    """The dip, if there is one: in the present window, or `outward` from the starting one."""

    seconds: float
    outward: bool = False

    def run(self, acquisition: Acquisition) -> list[Sighting]:
        if self.outward:
            seen = search.search(acquisition, self.seconds)
        else:
            seen = search.look(acquisition, self.seconds)
        return [seen] if seen else []


@dataclass(frozen=True)
class LearnLine(Request[bool]):
    """Measure the line's shape, and adopt it."""

    seen: Sighting

    def run(self, acquisition: Acquisition) -> bool:
        search.learn(acquisition, self.seen)
        return True


@dataclass(frozen=True)
class Recover(Request[Visits]):
    """One visit to a resonance that may be anywhere, most likely near `hints`; none if in vain."""

    hints: Sequence[float]
    count_rate: float
    model: Model

    def run(self, acquisition: Acquisition) -> Visits:
        hints = np.array(self.hints or [acquisition.microwaves.center])
        return search.recover(acquisition, self.model, hints, self.count_rate)
