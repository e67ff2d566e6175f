"""A detector, its instruments and a stage, kept together."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Self

from ._afm import AFMScanner
from ._awg import AWG
from ._counter import Counter
from ._detector import SpectrumDemodDetector
from ._instrument import Instrument
from ._lo import LocalOscillator
from ._stage import Stage
from .microwaves import switch_off


@dataclass(frozen=True)
class Microscope:
    """A detector and what moves its probe. Close it, or use it in a `with` block.

    Parameters
    ----------
    detector
        The magnetometer, with its AWG, LO and counter.
    stage
        A `Stage`, or anything with ordinary positioners as `x` and `y`.
    coil
        What applies a test field, if there is one.
    scanner
        The AFM controller, where that does the scanning.
    """

    detector: SpectrumDemodDetector
    stage: Any
    coil: Any = None
    scanner: AFMScanner | None = field(default=None, kw_only=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Switch the microwaves off, hold the stage where it is and let go of the instruments.

        Every step is tried, whatever the others raise. Closing twice is harmless.
        """
        if self.awg.closed:
            return
        # Callbacks run last to first.
        with ExitStack() as steps:
            for instrument in (self.scanner, self.stage, self.counter, self.lo, self.awg):
                if isinstance(instrument, Instrument):
                    steps.callback(instrument.close)
            if self.scanner is not None:
                steps.callback(self.scanner.stop)
            steps.callback(switch_off, self.awg, self.lo)
            steps.callback(self.detector.unstage)
            if isinstance(self.stage, Stage):
                steps.callback(self.stage.stop)

    @property
    def awg(self) -> AWG:
        return self.detector.awg

    @property
    def lo(self) -> LocalOscillator:
        return self.detector.lo

    @property
    def counter(self) -> Counter:
        return self.detector.counter
