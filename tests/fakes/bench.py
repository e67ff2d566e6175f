"""The optical table behind the fake instruments: cables, a mixer, a piezo and a probe.

It knows only what left the instruments' connectors. Time passes when an instrument waits.
"""

from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from ophyd_specdemod.sim import Probe
from tests.fakes.analog import Amplifier, ModulationInput

SLICES = 2000
MIXER_FULL_SCALE = 0.5


class Steps:
    """A value that changes at given moments."""

    def __init__(self, value):
        self.times, self.values = [-np.inf], [value]

    def change(self, moment, value):
        while self.times[-1] > moment:
            self.times.pop()
            self.values.pop()
        self.times.append(moment)
        self.values.append(value)

    def at(self, times):
        first = bisect_right(self.times, times[0]) - 1
        index = np.searchsorted(self.times[first:], times, "right") - 1
        return np.array(self.values[first:])[index]


@dataclass
class Waveform:
    """One segment as it leaves the AWG: I and Q as fractions of full scale, and X0 and X1."""

    i: np.ndarray
    q: np.ndarray
    markers: dict

    @property
    def samples(self):
        return len(self.i)

    def sliced(self, sample_rate):
        """The frequency of I + jQ and its power in each slice, measured from the samples."""
        middles = ((np.arange(SLICES) + 0.5) / SLICES * len(self.i)).astype(int)
        index = (middles[:, None] + np.arange(-8, 9)) % len(self.i)
        signal = self.i[index].astype(float) + 1j * self.q[index]
        turn = np.angle((signal[:, 1:] * signal[:, :-1].conj()).sum(1))
        return turn / (2 * np.pi) * sample_rate, (np.abs(signal) ** 2).mean(1)

    def rising_edges(self, line):
        bits = self.markers.get(line, np.zeros(1, bool))
        return np.flatnonzero(bits & ~np.roll(bits, 1))


class Summary:
    """All that the bench needs of a `Waveform`, in a thousandth of the memory."""

    def __init__(self, waveform, sample_rate):
        self.samples, self._slices = waveform.samples, waveform.sliced(sample_rate)
        self._edges = {line: waveform.rising_edges(line) for line in waveform.markers}

    def sliced(self, sample_rate):
        return self._slices

    def rising_edges(self, line):
        return self._edges.get(line, np.empty(0))


class Piezo:
    """Two voltages, with a record of the roughest thing that was done to them."""

    volts_per_um = 0.25
    channels = "Dev1/ao0", "Dev1/ao1"
    tape = None

    def __init__(self):
        self.rest_at([0.0, 0.0])

    def rest_at(self, volts):
        self.legs = [(-1e9, np.array([volts], float), 1.0)]
        self.largest_jump = self.top_speed = 0.0

    def play(self, start, volts, step_time):
        jump = np.abs(volts[0] - self.volts(np.array([start]))[0]).max()
        speed = np.hypot(*np.diff(volts, axis=0).T).max(initial=0) / step_time
        self.largest_jump = max(self.largest_jump, jump / self.volts_per_um)
        self.top_speed = max(self.top_speed, speed / self.volts_per_um)
        self.legs = [*self.legs[-8:], (start, volts, step_time)]

    def freeze(self, moment):
        start, volts, step_time = self.legs[-1]
        kept = max(int((moment - start) / step_time + 1e-6) + 1, 1)
        self.legs[-1] = (start, volts[:kept], step_time)

    def leave_tape(self):
        """Keep what was streamed, a point each millisecond, as a leg like any other."""
        tape, self.tape = self.tape, None
        if last := min(tape.clocked(tape.ended), tape.written):
            each = max(round(1e-3 / tape.step), 1)
            edges = np.r_[np.arange(1, last, each), last]
            volts = np.column_stack([tape.volts(channel, edges) for channel in self.channels])
            self.play(tape.began - 1e-3, volts, each * tape.step)

    def volts(self, times):
        if (tape := self.tape) is not None:
            edges = tape.clocked(times)
            return np.column_stack([tape.volts(channel, edges) for channel in self.channels])
        found = np.tile(self.legs[0][1][0], (len(times), 1))
        begun = sum(start <= times[0] for start, _, _ in self.legs)
        for start, volts, step_time in self.legs[max(begun - 1, 0) :]:
            after = times >= start
            steps = np.minimum((times[after] - start) / step_time + 1e-6, len(volts) - 1)
            found[after] = volts[steps.astype(int)]
        return found


class Bench:
    def __init__(self, seed=0):
        self.now = 0.0
        self.random = np.random.default_rng(seed)
        self.probe, self.bias = Probe(), 2.75e-3
        self.field = lambda x, y: 0 * x
        self.delay = 0.0
        self.iq_swapped = False
        self.fork_frequency = 32_768.0
        self.pixel_pulses = np.empty(0)
        self.echo_share = 0.0
        self.cables = {
            "/Dev1/PFI0": "photons",
            "/Dev1/PFI1": "X0",
            "/Dev1/PFI2": "X1",
            "/Dev1/PFI3": "fork",
            "/Dev1/PFI4": "10 MHz",
            "/Dev1/PFI5": "pixel clock",
            **dict(enumerate(["photons", "X0", "fork", "pixel clock"], start=1)),
        }
        self.one_reference = True
        self.awg_locked = False
        self.piezo, self.fm, self.amplifier = Piezo(), ModulationInput(), Amplifier()
        self.lo_frequency, self.lo_milliwatts = Steps(1e9), Steps(0.0)
        self.lo_is_mixed = False
        self.iq_band, self.iq_volts = np.inf, MIXER_FULL_SCALE
        self.most_milliwatts = 0.0
        self.segment, self.started = Steps(-1), None
        self.stop_playing()

    def wait(self, seconds):
        self.now += max(seconds, 0)

    def start_playing(self, waveforms, segment, sample_rate):
        self.waveforms, self.started = waveforms, self.now
        self.sample_rate = sample_rate
        self.period = waveforms[segment].samples / sample_rate
        tables = np.array([waveforms[key].sliced(sample_rate) for key in range(len(waveforms))])
        self._frequencies, self._powers = tables[:, 0], tables[:, 1]
        self.segment.change(self.now, segment)

    def stop_playing(self):
        self.segment.change(self.now, -1)

    @property
    def playing(self):
        return self.segment.values[-1] >= 0

    @property
    def microwaves_on(self):
        return bool(self.playing or self.lo_milliwatts.values[-1])

    @property
    def antenna_milliwatts(self):
        """The most during a sweep. A mixer gives the LO's level only at its full scale."""
        gain = (self.iq_volts / MIXER_FULL_SCALE) ** 2
        return self.playing and self.lo_milliwatts.values[-1] * gain * self._powers.max()

    @property
    def position(self):
        return self.piezo.volts(np.array([self.now]))[0] / self.piezo.volts_per_um

    def boundary_after(self, moment):
        return self.started + np.ceil((moment - self.started) / self.period) * self.period

    def edges(self, terminal):
        """When within a sweep the marker on this terminal rises."""
        if not self.playing:
            return np.empty(0)
        waveform = self.waveforms[self.segment.values[-1]]
        return waveform.rising_edges(self.cables.get(terminal)) / self.sample_rate

    def pulses(self, signal, begin, end):
        """When the fork's reference or the AFM's pixel clock rises, from `begin` until `end`."""
        if signal == "fork":
            cycles = np.arange(*np.ceil(np.array([begin, end]) * self.fork_frequency))
            return cycles / self.fork_frequency
        times = self.pixel_pulses if signal == "pixel clock" else np.empty(0)
        return times[(begin <= times) & (times < end)]

    def _mixed(self, times, frequency, drive):
        segment = self.segment.at(times)
        place = ((times - self.started) / self.period % 1 * SLICES).astype(int) % SLICES
        baseband = self._frequencies[segment, place] * (-1 if self.iq_swapped else 1)
        drive = drive * self._powers[segment, place] * (segment >= 0)
        drive *= (self.iq_volts / MIXER_FULL_SCALE) ** 2 / (1 + (baseband / self.iq_band) ** 8)
        return frequency + baseband * self.lo_is_mixed, drive

    def photons(self, start, dwell, bins):
        times = start + dwell * (np.arange(2 * bins) + 0.5) / 2
        x, y = self.piezo.volts(times).T / self.piezo.volts_per_um
        times = times - self.delay
        frequency, drive = self.lo_frequency.at(times), self.lo_milliwatts.at(times)
        if self.fm.hertz_a_volt or self.started is None:
            frequency = frequency + self.fm.deviation(times, dwell / 2)
        else:
            frequency, drive = self._mixed(times, frequency, drive)
        dark = self.probe.darkening(frequency, frequency, self.bias + self.field(x, y), drive)
        light = 1 - dark.reshape(bins, 2).mean(1)
        counts = self.random.poisson(self.probe.count_rate * dwell * light)
        return counts + self.random.binomial(counts, self.echo_share) if self.echo_share else counts
