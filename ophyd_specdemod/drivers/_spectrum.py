"""The chirp from a Spectrum M4i.66xx card."""

from contextlib import ExitStack
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..checks import not_negative, one_of, positive
from ..devices import AWG, Chirp, InstrumentError
from ..devices.errors import errors_named
from ._iq import TIMEBASE_RATE, IQCorrection, chirp_share, fill_sweep, iq_circle, table_turns
from ._vendor import vendor_library
from .options import REFERENCES, SIDEBANDS, Reference

_REFERENCE_RATE = 10_000_000
# Unlike the cards' top rates, these make the usual sweep periods whole blocks of samples.
# Any slower, and the converter's image would be under 10 dB below the drive.
_FAST_RATE, _SLOW_RATE = 800e6, 600e6
_BLOCK, _SHORTEST_SEGMENT = 32, 192
_MAX_CHIRPS = 256
_USUAL_RATE = 1e3
# Keeps the chirp this far from the LO's leakage, and below this share of the sample rate.
_GUARD, _USABLE = 10e6, 0.4
_AMPLITUDES = (0.08, 2.5)
# Each channel gives its top bit to a marker.
_ANALOG_PEAK, _MARKER_BIT = 2**14 - 1, 15
_CHUNK = 1 << 16


class SpectrumAWG(AWG):
    """I on channel 0, Q on channel 1, a marker on X0 as each sweep begins, and 10 MHz on X1.

    Each sweep is a segment of the card's memory. One sequence step loops on itself, and a hop
    points it at another segment. Not run on hardware.

    Parameters
    ----------
    device : str
        The card, such as "/dev/spcm0".
    amplitude : float
        The peak of I and Q into 50 Ω, in volts, with the correction's offsets included.
    baseband : float
        The chirp's distance from the LO, in Hz.
    sideband : {"upper", "lower"}
        On which side of the LO the chirp lies.
    sample_rate : float, optional
        In samples a second. 800e6 by default, or 600e6 on a 662x.
    reference : {"internal", "external"}
        "external" locks to 10 MHz at the clock input.
    correction : IQCorrection, optional
        For the mixer's image and leakage.
    hop_latency : float
        The longest that a hop takes to reach the card, in seconds.
    name : str
        The Ophyd device's name.
    """

    plays_tables = True

    def __init__(
        self,
        device: str,
        *,
        amplitude: float,
        baseband: float = 100e6,
        sideband: Literal["upper", "lower"] = "upper",
        sample_rate: float | None = None,
        reference: Reference = "internal",
        correction: IQCorrection | None = None,
        hop_latency: float = 0.2e-3,
        name: str = "awg",
    ) -> None:
        sign = SIDEBANDS[one_of("sideband", sideband, SIDEBANDS)]
        one_of("reference", reference, REFERENCES)
        if not _AMPLITUDES[0] <= amplitude <= _AMPLITUDES[1]:
            raise ValueError(f"{name}: amplitude must be 80 mV to 2.5 V, not {amplitude:g} V.")
        if not device:
            # spcm would take the first card that it finds.
            raise ValueError(f"{name}: name the card, such as '/dev/spcm0'.")
        super().__init__(
            baseband=sign * positive("baseband", baseband),
            max_chirps=_MAX_CHIRPS,
            hop_latency=not_negative("hop_latency", hop_latency),
            name=name,
        )
        self._amplitude, self._correction = amplitude, correction or IQCorrection()
        chirp_share(self._correction, amplitude)
        self._lookahead = 0.0
        self._allow_for_lookahead(1 / _USUAL_RATE)
        self._spcm = vendor_library("spcm", "spectrum", name)
        self._card = self._spcm.Card(device)
        with errors_named(name), ExitStack() as on_failure:
            on_failure.callback(self._release)
            self._card.open()
            if self._card.function_type() != self._spcm.SPCM_TYPE_AO:
                raise InstrumentError(f"{name}: {device} is a {self._card.product_name()}, no AWG.")
            self._configure_outputs(amplitude)
            self.sample_rate = self._configure_clock(sample_rate, reference)
            self._memory = self._card.get_i(self._spcm.SPC_PCIMEMSIZE) // 4
            self.max_chirps = max(self.room_for(_USUAL_RATE), 1)
            self._sequence = self._spcm.Sequence(self._card)
            self.max_offset = min(baseband - _GUARD, _USABLE * self.sample_rate - baseband)
            if self.max_offset <= 0:
                raise ValueError(
                    f"{name}: baseband must lie between {_GUARD / 1e6:g} and "
                    f"{_USABLE * self.sample_rate / 1e6:g} MHz at this sample_rate."
                )
            on_failure.pop_all()

    @property
    def amplitude(self) -> float:
        """The peak of I and Q into 50 Ω, in volts."""
        return self._amplitude

    def _configure_outputs(self, amplitude: float) -> None:
        spcm, card = self._spcm, self._card
        card.reset()
        if amplitude > (most := card.get_i(spcm.SPC_READAOGAINMAX) / 1e3):
            raise ValueError(
                f"{self.name}: an {card.product_name()} gives at most {most:g} V, not "
                f"{amplitude:g} V. Lower the amplitude."
            )
        card.timeout(10_000)
        card.card_mode(spcm.SPC_REP_STD_SEQUENCE)
        self._channels = spcm.Channels(card, card_enable=spcm.CHANNEL0 | spcm.CHANNEL1)
        self._channels.enable(False)
        self._channels.amp(round(amplitude * 1e3))
        self._channels.stop_level(spcm.SPCM_STOPLVL_ZERO)
        marker = spcm.SPCM_XMODE_DIGOUT | spcm.SPCM_XMODE_DIGOUTSRC_BIT15
        for index in (0, 1):
            card.set_i(spcm.SPCM_X0_MODE + index, marker | spcm.SPCM_XMODE_DIGOUTSRC_CH0 << index)
        spcm.Trigger(card).or_mask(spcm.SPC_TMASK_SOFTWARE)

    def _configure_clock(self, wanted: float | None, reference: Reference) -> int:
        spcm = self._spcm
        clock = spcm.Clock(self._card)
        if reference == "external":
            clock.mode(spcm.SPC_CM_EXTREFCLOCK)
            clock.reference_clock(_REFERENCE_RATE)
        else:
            clock.mode(spcm.SPC_CM_INTPLL)
        wanted = wanted or (_FAST_RATE if clock.max_sample_rate() >= _FAST_RATE else _SLOW_RATE)
        if (taken := int(clock.sample_rate(round(wanted)))) != round(wanted):
            raise InstrumentError(
                f"{self.name}: the card runs at {taken / 1e6:.9g} MS/s instead of "
                f"{wanted / 1e6:.9g} MS/s. Choose a sample_rate that it can make."
            )
        return taken

    def room_for(self, rate: float) -> int:
        fitting = int(self._memory * rate / self.sample_rate)
        # The memory is divided by a power of two, and at least in two.
        return min(1 << fitting.bit_length() - 1, _MAX_CHIRPS) if fitting >= 2 else 0

    def check(self, chirp: Chirp) -> None:
        super().check(chirp)
        samples = self.sample_rate / chirp.rate
        if not _is_whole(samples / _BLOCK) or samples < _SHORTEST_SEGMENT:
            raise ValueError(
                f"{self.name}: a sweep at {chirp.rate:g} Hz is {samples:.9g} samples, and the card "
                f"plays multiples of {_BLOCK}, from {_SHORTEST_SEGMENT}. Choose a sweep_rate that "
                f"divides {self.sample_rate / _BLOCK:.0f} Hz, or another sample_rate."
            )
        if not all(_is_whole((self.baseband + at) / chirp.rate) for _, at in chirp.segments):
            raise ValueError(
                f"{self.name}: the phase would jump after each sweep. Choose a baseband that is "
                f"a whole multiple of the sweep_rate, {chirp.rate:g} Hz."
            )
        if len(chirp.segments) > self.room_for(chirp.rate):
            raise ValueError(
                f"{self.name}: {len(chirp.segments)} sweeps at {chirp.rate:g} Hz do not fit in the "
                "card's memory. Raise sweep_rate."
            )

    def _load(self, chirp: Chirp) -> None:
        spcm, sequence = self._spcm, self._sequence
        samples = round(self.sample_rate / chirp.rate)
        sequence.max_segments(_segments(chirp))
        sequence.allocate_buffer(samples)
        # One word holds a sample of both channels.
        words = sequence.buffer.T.view(np.uint32)[:, 0]
        markers = self._markers(samples)
        codes = np.rint(iq_circle(self._correction, self._amplitude) * _ANALOG_PEAK)
        circle = (codes.astype(np.int16) & 0x7FFF).view(np.uint32)[:, 0]
        tables = [chirp.table(index) for index in range(len(chirp.tables) + 1)]
        angles = [table_turns(table, chirp.rate, samples) for table in tables]
        for segment, (table, offset) in enumerate(chirp.segments):
            fill_sweep(words, circle, angles[table], round((self.baseband + offset) / chirp.rate))
            words |= markers
            sequence.write_segment(segment)
            sequence.segment_size(samples)
            sequence.start_buffer_transfer(spcm.M2CMD_DATA_STARTDMA, spcm.M2CMD_DATA_WAITDMA)
        self._select(chirp.offsets.index(0))
        sequence.start_step(0)
        self._allow_for_lookahead(1 / chirp.rate)

    def _markers(self, samples: int) -> NDArray[np.uint32]:
        """The timebase rises half a tick after the sweep marker, so that the two never race."""
        bits = np.zeros((samples, 2), np.uint16)
        bits[: samples // 2, 0] = 1
        for first in range(0, samples, _CHUNK):
            index = np.arange(first, min(first + _CHUNK, samples), dtype=np.int64)
            bits[first : first + _CHUNK, 1] = (
                index * round(2 * TIMEBASE_RATE) // self.sample_rate % 2
            )
        bits <<= _MARKER_BIT
        return bits.view(np.uint32)[:, 0]

    def _allow_for_lookahead(self, period: float) -> None:
        """The card may have fetched the next sweep already, so a hop can land one sweep later."""
        self.hop_latency += period - self._lookahead
        self._lookahead = period

    def _select(self, segment: int) -> None:
        self._sequence.step_memory(0, 0, segment, 1, self._spcm.SPCSEQ_ENDLOOPALWAYS)

    def _read_offset(self) -> float:
        return self.chirp.segments[self._sequence.step_memory(0)[1]][1] if self.chirp else 0.0

    def _write_offset(self, value: float) -> None:
        self._write_table(0, value)

    def _write_table(self, table: int, offset: float) -> None:
        assert self.chirp is not None
        self._select(self.chirp.segments.index((table, offset)))

    def _read_output(self) -> bool:
        return bool(self._channels[0].enable())

    def _write_output(self, value: bool) -> None:
        if not value:
            try:
                self._card.stop()
            finally:
                self._channels.enable(False)
        elif self.chirp is None:
            raise ValueError(f"{self.name}: load a chirp before switching on.")
        elif not self._read_output():
            with ExitStack() as on_failure:
                on_failure.callback(self._channels.enable, False)
                self._channels.enable(True)
                self._card.start(self._spcm.M2CMD_CARD_ENABLETRIGGER)
                on_failure.pop_all()

    def _identify(self) -> str:
        card = self._card
        return (
            f"Spectrum {card.product_name()}, serial {card.sn()}, {self.sample_rate / 1e6:g} MS/s"
        )

    def _close(self) -> None:
        self._release()

    def _release(self) -> None:
        # After a failed open, spcm's own close would send commands to no card.
        if self._card:
            self._card.close()
        else:
            self._card.close_handle()


def _is_whole(value: float) -> bool:
    return bool(abs(value - round(value)) < 1e-6)


def _segments(chirp: Chirp) -> int:
    return max(1 << (len(chirp.segments) - 1).bit_length(), 2)
