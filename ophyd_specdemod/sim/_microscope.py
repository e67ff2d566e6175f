"""Assembling the simulated microscope."""

import os
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..checks import finite, not_negative, one_of, whole
from ..devices import Microscope, SpectrumDemodDetector
from ._analog import SimulatedFM, SimulatedPhotodiode
from ._clock import FastClock, RealClock
from ._faults import Fault, Faults
from ._flaws import Flaws
from ._hematite import hematite
from ._instruments import (
    SimulatedAWG,
    SimulatedCoil,
    SimulatedCounter,
    SimulatedFocus,
    SimulatedLO,
    SimulatedStage,
)
from ._probe import Probe
from ._sample import Sample, field_map
from ._shapes import flake, strip
from ._world import World

TRAVEL = (-200.0, 200.0)
# The share of the counts that goes on with the laser off.
_BACKGROUND = 1e-3


@dataclass(frozen=True)
class SimulatedMicroscope(Microscope):
    """A `Microscope` whose truth is known. `simulated_microscope` makes one.

    Parameters
    ----------
    detector
        The magnetometer, with its simulated AWG, LO and counter.
    stage
        A simulated `Stage`, in µm.
    coil
        Applies a test field, in tesla.
    scanner
        An AFM controller, if there is one.
    world
        The probe, the sample, the flaws and the clock that the instruments share.
    focus
        The objective's height, as a positioner.
    """

    world: World = field(kw_only=True, repr=False)
    focus: SimulatedFocus = field(kw_only=True)

    def inject_fault(self, fault: Fault, after: float = 0.0, times: int | None = 1) -> None:
        """Make an instrument fail.

        Parameters
        ----------
        fault
            "overrun", "short_read", "roll_over", "time_out", "silent_lo", "stalled_stage" or
            "dark_laser".
        after
            Seconds from now until it can strike.
        times
            How often it strikes, or None until `clear_faults`. The laser stays dark for this many
            half seconds.
        """
        world = self.world
        world.faults.arm(fault, after, times)
        if fault == "dark_laser":
            begins = world.clock.now() + after
            world.laser.change(begins, _BACKGROUND)
            if times is not None:
                world.laser.change(begins + 0.5 * times, 1.0)

    def clear_faults(self) -> None:
        self.world.faults.clear()
        self.world.laser.change(self.world.clock.now(), 1.0)

    def true_field(self, x: ArrayLike, y: ArrayLike) -> NDArray[np.float64]:
        """The sample's field in tesla on the grid (y, x), to compare an image with.

        Parameters
        ----------
        x, y
            The grid's coordinates along each axis, in µm.
        """
        grid_x, grid_y = np.meshgrid(np.asarray(x, float), np.asarray(y, float))
        return np.broadcast_to(self.world.sample.field(grid_x, grid_y), grid_x.shape)


def simulated_microscope(
    seed: int = 0,
    *,
    sample: Sample | ArrayLike | os.PathLike[str] = "hematite",
    pixel_size: float = 0.05,
    probe: Probe | None = None,
    bias: float = 2.75e-3,
    delay: float = 0.0,
    lo_latency: float = 10e-3,
    hop_latency: float = 0.5e-3,
    fork_amplitude: float = 0.0,
    source: Literal["awg", "fm"] = "awg",
    deviation_error: float = 0.0,
    sensor: Literal["counter", "photodiode"] = "counter",
    realtime: bool = False,
    flaws: Flaws | None = None,
    drift: tuple[float, float] = (0.0, 0.0),
) -> SimulatedMicroscope:
    """A microscope whose detector knows `bias` and `fork_amplitude`, and no other truth.

    Parameters
    ----------
    seed
        For the photons, the jitter and the hematite pattern.
    sample
        "hematite", "flake", "strip", a `Sample`, or an array or `.npy` file for `field_map`.
    pixel_size
        Of such a map's elements, in µm.
    probe
        The NV centre. By default the paper's imaging probe.
    bias
        Tesla along the NV axis.
    delay
        Seconds from chirp to counter.
    lo_latency, hop_latency
        The most that a retune of the LO and a hop of the AWG take, in seconds.
    fork_amplitude
        Metres that the tip swings either way along x, at 32.768 kHz.
    source
        What makes the sweep. A generator's "fm" input reaches 32 MHz either way, and adds 1.6 µs
        to `delay`.
    deviation_error
        With "fm": the share by which the true sweep is wider than the one asked for.
    sensor
        What the photons fall on. The "photodiode" gives a voltage that falls with the light.
    realtime
        Take as long as a real instrument. Otherwise the clock runs as fast as it can.
    flaws
        How the microscope differs from the ideal. Later, replace `scope.world.flaws`.
    drift
        How fast the sample moves along x and y, in µm/s. `true_field` is where it began.
    """
    seed = whole("seed", seed, least=0)
    if not isinstance(flaws, Flaws | None):
        raise TypeError(f"flaws must be a Flaws, such as Flaws.typical(), not {flaws!r}.")
    if np.shape(drift) != (2,):
        raise ValueError(f"drift must be (x, y) in µm/s, not {drift!r}.")
    if isinstance(sample, str) and sample == "hematite":
        sample = hematite(seed)
    elif isinstance(sample, str) and sample in ("flake", "strip"):
        sample = flake() if sample == "flake" else strip()
    elif not isinstance(sample, Sample):
        sample = field_map(sample, pixel_size)
    clock = RealClock() if realtime else FastClock()
    world = World(
        clock=clock,
        faults=Faults(clock),
        fork_amplitude=not_negative("fork_amplitude", fork_amplitude),
        random=np.random.default_rng([seed, 1]),
        probe=probe or Probe(),
        sample=sample,
        bias=finite("bias", bias),
        delay=finite("delay", delay),
        flaws=flaws or Flaws(),
        sample_drift=(finite("drift", drift[0]), finite("drift", drift[1])),
    )
    hop_latency = not_negative("hop_latency", hop_latency)
    if one_of("source", source, ("awg", "fm")) == "fm":
        awg: SimulatedAWG = SimulatedFM(world, hop_latency, deviation_error, name="awg")
    elif deviation_error:
        raise ValueError('An AWG has no deviation_error. Set source to "fm", or leave it out.')
    else:
        awg = SimulatedAWG(world, hop_latency, name="awg")
    analog = one_of("sensor", sensor, ("counter", "photodiode")) == "photodiode"
    detector = SpectrumDemodDetector(
        awg=awg,
        lo=SimulatedLO(world, not_negative("lo_latency", lo_latency), name="lo"),
        counter=(SimulatedPhotodiode if analog else SimulatedCounter)(world, name="counter"),
    )
    detector.bias.put(bias)
    detector.fork_amplitude.put(fork_amplitude)
    stage = SimulatedStage(world, travel=(TRAVEL, TRAVEL), max_speed=2000.0, name="stage")
    return SimulatedMicroscope(
        detector,
        stage,
        SimulatedCoil(world, name="coil"),
        world=world,
        focus=SimulatedFocus(world, name="focus"),
    )
