"""An M4i.66xx in place of the driver library that the real `spcm` package loads."""

import ctypes
import functools
import importlib
from unittest import mock

import numpy as np

from tests.fakes.bench import Summary, Waveform

_KEPT_WHOLE = 8


class _Library:
    """Passes each C function on to the card of the running test."""

    card = None

    def __getattr__(self, name):
        def call(*arguments):
            if name == "spcm_hOpen":
                return self.card.open(arguments[0].value.decode())
            if arguments[0] is not None:
                return arguments[0].call(name, *arguments[1:])
            if name == "spcm_dwGetParam_i64":
                arguments[2]._obj.value = 0x0700FFFF  # The driver's version.
            return 0

        return call


LIBRARY = _Library()


@functools.cache
def import_spcm():
    real = ctypes.cdll.LoadLibrary

    def load(name):
        return LIBRARY if "spcm" in name else real(name)

    with mock.patch.object(ctypes.cdll, "LoadLibrary", load):
        return importlib.import_module("spcm")


class _Refused(Exception):
    pass


class FakeCard:
    hop_latency = 0.1e-3

    def __init__(self, bench):
        self.bench, self.c = bench, import_spcm()
        self.top_rate = 1_250_000_000
        self.memory_bytes = 4 << 30
        self.has_reference = True
        self.is_open = self.running = False
        self.error = ""
        self.reset()
        LIBRARY.card = self

    def reset(self):
        c = self.c
        self.segments, self.transfer = {}, None
        self.registers = dict.fromkeys(
            [c.SPC_SPECIALCLOCK, c.SPC_OFFS0, c.SPC_OFFS1, c.SPC_ENABLEOUT0, c.SPC_ENABLEOUT1], 0
        )
        self.registers |= {c.SPC_AMP0: 1000, c.SPC_AMP1: 1000, c.SPC_SEQMODE_STEPMEM0: 0}

    def leave_playing(self):
        """As after a program that died: both outputs at full swing, in another mode."""
        c = self.c
        self.registers |= dict.fromkeys([c.SPC_ENABLEOUT0, c.SPC_ENABLEOUT1], 1)
        self.registers |= dict.fromkeys([c.SPC_AMP0, c.SPC_AMP1], self.most_millivolts)
        self.registers[c.SPC_CARDMODE] = c.SPC_REP_STD_CONTINUOUS
        self.running, self.bench.iq_volts = True, self.most_millivolts / 1e3
        self.bench.start_playing({0: Waveform(np.ones(192), np.zeros(192), {})}, 0, 50e6)

    @property
    def most_millivolts(self):
        return 2000 if self.top_rate > 625e6 else 2500

    def open(self, name):
        if name != "/dev/spcm0" or self.is_open:
            return None
        self.is_open = True
        return self

    def call(self, name, *arguments):
        try:
            return getattr(self, name.removeprefix("spcm_"))(*arguments) or 0
        except _Refused as refusal:
            code, self.error = refusal.args
            return code

    def vClose(self):
        self.is_open = False

    def dwGetErrorInfo_i32(self, register, value, text):
        text._obj.value = self.error.encode()

    def dwGetParam_ptr(self, register, text, size):
        text._obj.value = b"M4i.6631-x8" if self.top_rate > 625e6 else b"M4i.6621-x8"

    def dwGetParam_i64(self, register, result):
        c = self.c
        fixed = {
            c.SPC_FNCTYPE: c.SPCM_TYPE_AO,
            c.SPC_PCITYP: c.TYP_M4I6631_X8,
            c.SPC_PCIFEATURES: c.SPCM_FEAT_SEQUENCE,
            c.SPC_PCIEXTFEATURES: 0,
            c.SPC_MIINST_MAXADCVALUE: 32768,
            c.SPC_MIINST_ISDEMOCARD: 0,
            c.SPC_PCISERIALNO: 12345,
            c.SPC_MIINST_MODULES: 1,
            c.SPC_MIINST_CHPERMODULE: 2,
            c.SPC_MIINST_BYTESPERSAMPLE: 2,
            c.SPC_MIINST_BITSPERSAMPLE: 16,
            c.SPC_MIINST_MAXADCLOCK: self.top_rate,
            c.SPC_READAOGAINMAX: self.most_millivolts,
            c.SPC_PCIMEMSIZE: self.memory_bytes,
            c.SPC_CHCOUNT: self.registers.get(c.SPC_CHENABLE, 1).bit_count(),
        }
        known = fixed | self.registers
        self.require(register in known, f"register {register} is not readable", c.ERR_REG)
        result._obj.value = known[register]

    def dwDefTransfer_i64(self, kind, direction, notify, address, offset, size):
        self.require(direction == self.c.SPCM_DIR_PCTOCARD, "wrong direction")
        self.require(address.value % 4096 == 0, "the buffer is not page aligned")
        self.transfer = address.value, size.value

    def dwSetParam_i64(self, register, value):
        c, value = self.c, value.value
        if register == c.SPC_M2CMD:
            return self.command(value)
        if self.running:
            self.require(register == c.SPC_SEQMODE_STEPMEM0, "the card is running", c.ERR_RUNNING)
            bench = self.bench
            # Sometimes the next sweep has been fetched already.
            ready = bench.now + self.hop_latency + bench.period * bench.random.integers(2)
            bench.segment.change(bench.boundary_after(ready), self.looped_segment(value))
        if register in (c.SPC_AMP0, c.SPC_AMP1):
            self.require(80 <= value <= self.most_millivolts, "amplitude out of range")
        elif register in (c.SPC_OFFS0, c.SPC_OFFS1):
            self.require(value == 0, "the offset is fixed at 0 V")
        elif register == c.SPC_SAMPLERATE:
            self.require(value >= 50e6, "sample rate too low")
            value = min(value, self.top_rate) // 1_000_000 * 1_000_000
        elif register == c.SPC_SEQMODE_MAXSEGMENTS:
            self.require(value.bit_count() == 1, "segments must be a power of two")
            self.segments = {}
        elif register == c.SPC_SEQMODE_WRITESEGMENT:
            self.require(value < self.registers[c.SPC_SEQMODE_MAXSEGMENTS], "no such segment")
        elif register == c.SPC_SEQMODE_SEGMENTSIZE:
            room = self.memory_bytes // 4 // self.registers[c.SPC_SEQMODE_MAXSEGMENTS]
            self.require(192 <= value <= room and value % 32 == 0, "segment size not allowed")
        self.registers[register] = value

    def command(self, bits):
        c = self.c
        if bits & (c.M2CMD_CARD_STOP | c.M2CMD_CARD_RESET):
            self.running = False
            self.bench.stop_playing()
        if bits & c.M2CMD_CARD_RESET:
            self.reset()
        if bits & c.M2CMD_DATA_STARTDMA:
            self.require(not self.running, "the card is running", c.ERR_RUNNING)
            address, size = self.transfer
            self.require(size == 4 * self.registers[c.SPC_SEQMODE_SEGMENTSIZE], "wrong length")
            words = np.frombuffer(ctypes.string_at(address, size), np.int16).reshape(-1, 2)
            segment, waveform = self.registers[c.SPC_SEQMODE_WRITESEGMENT], self.decoded(words)
            if segment >= _KEPT_WHOLE:
                waveform = Summary(waveform, self.registers[c.SPC_SAMPLERATE])
            self.segments[segment] = waveform
        if bits & c.M2CMD_CARD_START:
            self.start(bits)

    def start(self, bits):
        c, registers = self.c, self.registers
        self.require(not self.running, "the card is running", c.ERR_RUNNING)
        self.require(registers[c.SPC_CARDMODE] == c.SPC_REP_STD_SEQUENCE, "not in sequence mode")
        external = registers[c.SPC_CLOCKMODE] == c.SPC_CM_EXTREFCLOCK
        if external:
            locks = self.has_reference and registers[c.SPC_REFERENCECLOCK] == 10e6
            self.require(locks, "clock not locked to the external reference", c.ERR_CLOCKNOTLOCKED)
        first = self.looped_segment(
            registers[c.SPC_SEQMODE_STEPMEM0 + registers[c.SPC_SEQMODE_STARTSTEP]]
        )
        self.running, self.bench.awg_locked = True, external
        triggered = (
            bits & c.M2CMD_CARD_ENABLETRIGGER
            and registers[c.SPC_TRIG_ORMASK] & c.SPC_TMASK_SOFTWARE
        )
        if triggered and registers[c.SPC_ENABLEOUT0] and registers[c.SPC_ENABLEOUT1]:
            self.bench.iq_volts = max(registers[c.SPC_AMP0], registers[c.SPC_AMP1]) / 1e3
            self.bench.start_playing(self.segments, first, registers[c.SPC_SAMPLERATE])

    def looped_segment(self, step):
        segment, following, loops = step & 0xFFFF, step >> 16 & 0xFFFF, step >> 32
        self.require(segment in self.segments, "the step names an empty segment")
        assert (following, loops) == (0, 1), "only a step that loops on itself is modelled"
        return segment

    def decoded(self, words):
        """A channel that feeds a marker loses its top bit, and the rest moves up."""
        c, markers, analog = self.c, {}, [words[:, 0], words[:, 1]]
        for line in (0, 1):
            mode = self.registers.get(c.SPCM_X0_MODE + line, 0)
            if mode & c.SPCM_XMODE_DIGOUT and mode & c.SPCM_XMODE_DIGOUTSRC_BIT15:
                channel = int(bool(mode & c.SPCM_XMODE_DIGOUTSRC_CH1))
                markers[f"X{line}"] = words[:, channel] < 0
                analog[channel] = words[:, channel] << 1
        return Waveform(*(codes * np.float32(1 / 32768) for codes in analog), markers)

    def require(self, condition, text, code=None):
        if not condition:
            raise _Refused(code or self.c.ERR_VALUE, text)
