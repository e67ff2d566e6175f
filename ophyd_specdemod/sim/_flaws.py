"""The ways in which a real microscope differs from the ideal one."""

from dataclasses import dataclass, fields

from ..checks import finite, not_negative, positive

_SIGNED = ("ripple_phase", "baseline_tilt", "warming")
_POSITIVE = ("ripple_period", "hum_frequency")
_SHARES = ("baseline_tilt", "laser_noise", "hum", "topography")


@dataclass(frozen=True, kw_only=True)
class Flaws:
    """Flaws of the simulated microscope. Each is off by default.

    Parameters
    ----------
    ripple
        The microwave power at the probe swings by ± this many dB, as a sine of the frequency.
    ripple_period
        Hertz from one crest of the ripple to the next.
    ripple_phase
        The sine's phase at 2.87 GHz, in degrees.
    baseline_tilt
        The share by which the light rises across 30 MHz while the microwaves are on.
    spin_time
        Seconds: the time constant with which the light follows the microwaves.
    laser_noise
        The RMS of the laser's power, as a share of its mean.
    laser_noise_time
        Its correlation time in seconds. With 0, each bin has noise of its own.
    hum
        The amplitude of a sine on the laser's power, as a share of its mean.
    hum_frequency
        Of that sine, in hertz.
    dead_time
        Seconds for which the photon detector is blind after each count.
    topography
        The RMS of the brightness over the sample, as a share. The hills are 0.3 to 3 µm apart.
    piezo_lag
        Seconds: the time constant with which the stage follows its command.
    piezo_delay
        Seconds by which the stage is late, with no smoothing.
    warming
        Kelvin a second, since the simulator's clock began. Both resonances fall by 74 kHz/K.
    transverse_field
        Tesla across the NV axis. It raises both resonances, and lowers contrast and brightness.
    """

    ripple: float = 0.0
    ripple_period: float = 70e6
    ripple_phase: float = 0.0
    baseline_tilt: float = 0.0
    spin_time: float = 0.0
    laser_noise: float = 0.0
    laser_noise_time: float = 0.0
    hum: float = 0.0
    hum_frequency: float = 50.0
    dead_time: float = 0.0
    topography: float = 0.0
    piezo_lag: float = 0.0
    piezo_delay: float = 0.0
    warming: float = 0.0
    transverse_field: float = 0.0

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            check = finite if name in _SIGNED else positive if name in _POSITIVE else not_negative
            value = check(name, getattr(self, name))
            if name in _SHARES and abs(value) >= 1:
                raise ValueError(f"{name} is a share below 1, not {value:g}. For 1 %, give 0.01.")
        for name, most in (("spin_time", 0.01), ("dead_time", 1e-4), ("piezo_delay", 1.0)):
            if getattr(self, name) > most:
                raise ValueError(f"{name} is in seconds, and at most {most:g}. Convert it.")
        if self.transverse_field > 0.05:
            raise ValueError("transverse_field is in tesla, and at most 0.05. Convert it.")

    @classmethod
    def typical(cls) -> "Flaws":
        """All flaws together, at the sizes of an ordinary laboratory."""
        return cls(
            ripple=2.0,
            ripple_phase=30.0,
            baseline_tilt=0.01,
            spin_time=10e-6,
            laser_noise=0.01,
            laser_noise_time=2e-3,
            hum=0.005,
            dead_time=25e-9,
            topography=0.1,
            piezo_lag=15e-3,
            warming=1e-3,
            transverse_field=0.3e-3,
        )
