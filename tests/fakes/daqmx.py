"""An X Series board in place of the interpreter under the real `nidaqmx` package."""

from dataclasses import dataclass, field

import numpy as np
from nidaqmx._base_interpreter import BaseInterpreter
from nidaqmx.constants import (
    AcquisitionType,
    BusType,
    ChannelType,
    OutputDataTransferCondition,
    ProductCategory,
    RegenerationMode,
)
from nidaqmx.errors import DaqError

from tests.fakes.analog import Tape

# DAQmx's attribute numbers.
TERMINAL, HIGH_TICKS, LOW_TICKS, DAC_HIGH = 0x18C7, 0x1169, 0x1171, 0x182E
REFERENCE, REFERENCE_RATE, RATE, BUFFER = 0x1316, 0x1315, 0x1344, 0x186C
BUS, PULSE_TERMINAL, INPUT_SOURCE = 0x2326, 0x18E1, 0x2198
REGENERATION, WRITE_OFFSET, OUTPUT_BUFFER, FETCH_WHEN = 0x1453, 0x190D, 0x186D, 0x183C
OUTPUT_NAMES = 0x231F
OUTPUTS = [f"ao{n}" for n in range(4)]
OUTPUT_FIFO = 8191
INPUT_RANGES = 0.2, 1.0, 5.0, 10.0
READBACK_SOURCES = ["_ao0_vs_aognd", "_ao1_vs_aognd"]
FREE_RUNNING_ERROR = 50e-6
READBACK_ERROR = 1e-3


@dataclass(eq=False)
class _Task:
    kind: str = ""
    channels: list = field(default_factory=list)
    limits: list = field(default_factory=list)
    values: dict = field(default_factory=dict)
    source: str = ""
    trigger: str = ""
    timebase: str = ""
    continuous: bool = False
    samples: int = 0
    data: np.ndarray | None = None
    running: bool = False
    began: float | None = None
    step: float = 0.0
    read: int = 0
    total: int = 0
    tape: Tape | None = None
    starved: bool = False


def refuse(condition, code, text):
    if condition:
        raise DaqError(f"{text}\n\nTask Name: _unnamedTask", code)


def _output_of(clock):
    return f"/Dev1/Ctr{clock.channels[0][-1]}InternalOutput"


class FakeBoard(BaseInterpreter):
    def __init__(self, bench):
        self.bench, self.tasks = bench, []
        self.bus, self.category = BusType.PCIE, ProductCategory.X_SERIES_DAQ
        self.transfer_latency = 0.3e-3
        self.simultaneous = False
        self.routes = {}
        """The counter that drives each output pin. A route outlasts its task."""
        self.pins_in_use = set()
        """By another program's running task."""
        self.clocked_pins = set()
        """Those that a bin clock has ever come out of."""
        self.first_total = 0
        self.dac_range = 10.0
        self.poll_step, self.on_poll = 0.02, lambda: None
        self.fastest_input = 250e3
        self.fetched_ahead, self.on_write = 16, lambda: None
        """How many samples it holds when told to fetch only once it has none."""

    # Tasks and channels

    def create_task(self, name):
        self.tasks.append(task := _Task())
        return task, True

    def clear_task(self, task):
        self.stop_task(task)
        self.tasks.remove(task)

    def _add(self, task, kind, channel, names):
        refuse(channel not in [f"Dev1/{name}" for name in names], -200170, "No such channel.")
        task.kind = kind
        task.channels.append(channel)

    def create_ci_count_edges_chan(self, task, counter, name, edge, initial_count, direction):
        self._add(task, "ci", counter, [f"ctr{n}" for n in range(4)])

    def create_co_pulse_chan_ticks(self, task, counter, source, name, idle, delay, low, high):
        self._add(task, "co", counter, [f"ctr{n}" for n in range(4)])
        refuse(min(low, high, delay) < 2, -200305, "Too few ticks.")
        task.source = source
        task.values |= {LOW_TICKS: low, HIGH_TICKS: high, "delay": delay}

    def create_ao_voltage_chan(self, task, channel, name, low, high, units, scale):
        self._add(task, "ao", channel, OUTPUTS)
        refuse(not -10 <= low < high <= 10, -200077, "Range not supported.")
        task.limits.append((low, high))

    def create_ai_voltage_chan(self, task, channel, name, mode, low, high, units, scale):
        self._add(task, "ai", channel, ["ai0", "ai1"] + READBACK_SOURCES * (not self.simultaneous))
        refuse(not -10 <= low < high <= 10, -200077, "Range not supported.")
        task.limits.append(next(most for most in INPUT_RANGES if most >= max(-low, high)))

    def tristate_output_term(self, terminal):
        refuse(terminal in self.pins_in_use, -89137, "Route in use.")
        self.routes.pop(terminal, None)

    def cfg_samp_clk_timing(self, task, rate, source, edge, mode, samples):
        refuse(samples < 2, -200077, "Too few samples.")
        refuse(task.kind == "ci" and not source, -200303, "No sample clock source is named.")
        refuse(task.kind == "ai" and rate > self.fastest_input + 1, -200081, "Rate too high.")
        task.source, task.samples = source, samples
        task.continuous = mode == AcquisitionType.CONTINUOUS.value
        task.values[RATE] = rate if source else 100e6 / round(100e6 / rate)

    def cfg_implicit_timing(self, task, mode, samples):
        task.continuous = mode == AcquisitionType.CONTINUOUS.value

    def cfg_dig_edge_start_trig(self, task, source, edge):
        refuse(task.kind == "ci", -200452, "Counter inputs have no start trigger.")
        task.trigger = source

    # Attributes

    def _set(self, task, *arguments):
        task.values[arguments[-2]] = arguments[-1]

    def _get(self, task, *arguments):
        return task.values[arguments[-1]]

    set_chan_attribute_string = set_chan_attribute_double = set_buffer_attribute_uint32 = _set
    set_timing_attribute_string = set_timing_attribute_double = _set
    set_chan_attribute_int32 = set_write_attribute_int32 = _set
    get_chan_attribute_uint32 = get_timing_attribute_double = _get

    def get_chan_attribute_int32(self, task, channel, attribute):
        return {"ao": ChannelType.ANALOG_OUTPUT}[task.kind].value

    def get_device_attribute_double(self, device, attribute):
        return self.fastest_input

    def get_task_attribute_string(self, task, attribute):
        return "_unnamedTask"

    def get_read_attribute_uint32(self, task, attribute):
        return len(task.channels)

    get_write_attribute_uint32 = get_task_attribute_uint32 = get_read_attribute_uint32

    def get_device_attribute_string(self, device, attribute):
        refuse(device != "Dev1", -200220, "Device identifier is invalid.")
        if attribute == OUTPUT_NAMES:
            return ", ".join(f"Dev1/{name}" for name in OUTPUTS)
        return "PXIe-6368" if self.simultaneous else "PCIe-6363"

    def get_device_attribute_bool(self, device, attribute):
        return self.simultaneous

    def get_device_attribute_uint32(self, device, attribute):
        return 0x1A2B3C

    def get_device_attribute_int32(self, device, attribute):
        return (self.bus if attribute == BUS else self.category).value

    def get_read_attribute_uint64(self, task, attribute):
        return self._clocked(task, self.bench.now - self.transfer_latency)

    def get_write_attribute_uint64(self, task, attribute):
        if task.tape:
            return min(task.tape.clocked(self.bench.now), task.tape.written)
        return min(self._clocked(task, self.bench.now), task.samples)

    def _clocked(self, task, moment):
        if task.began is None or moment < task.began:
            return 0
        return int((moment - task.began) / task.step + 1e-6) + 1

    # Running

    def start_task(self, task):
        bench, reference = self.bench, task.values.get(REFERENCE)
        for other in self._running():
            shared = set(other.channels) & set(task.channels)
            one_engine = other.kind == task.kind in ("ai", "ao")
            refuse(shared or one_engine, -50103, "The specified resource is reserved.")
            refuse(other.values.get(REFERENCE) != reference, -89137, "Route in use.")
        if reference:
            present = bench.cables.get(reference) == "10 MHz"
            refuse(not present or task.values[REFERENCE_RATE] != 10e6, -200245, "PLL not locked.")
        bench.wait(0.37e-3)
        task.running = True
        if task.kind == "co":
            self._route_output(task)
            self._start_clock(task)
        elif task.tape:
            self._start_stream(task)
        elif task.kind == "ao":
            refuse(task.data is None, -200462, "The output buffer is empty.")
            self._select_range(task)
            if not task.trigger:
                self._begin_output(task, bench.now)

    def _running(self):
        return [task for task in list(self.tasks) if task.running]

    def _second(self, task):
        """How long the board's second really is, by the AWG's clock."""
        bench = self.bench
        locked = REFERENCE in task.values and bench.awg_locked and bench.one_reference
        return 1.0 if locked else 1 + FREE_RUNNING_ERROR

    def _route_output(self, clock):
        counter = clock.channels[0]
        if pin := clock.values.get(PULSE_TERMINAL, f"/Dev1/PFI{12 + int(counter[-1])}"):
            refuse(pin in self.pins_in_use, -89137, "Route in use.")
            self.routes[pin] = counter
        self.clocked_pins |= {pin for pin, source in self.routes.items() if source == counter}

    def _start_clock(self, clock):
        bench = self.bench
        markers, ticks = bench.edges(clock.trigger), bench.edges(clock.source)
        if clock.source == "/Dev1/100MHzTimebase":
            tick = 10e-9 * self._second(clock)
        elif len(ticks):
            tick = bench.period / len(ticks)
        else:
            return
        if not clock.continuous:
            return
        if not clock.trigger:
            self._run_clock(clock, bench.now, tick)
        elif len(markers):
            self._run_clock(clock, bench.boundary_after(bench.now - markers[0]) + markers[0], tick)

    def _run_clock(self, clock, triggered, tick):
        began, output = triggered + clock.values["delay"] * tick, _output_of(clock)
        step = tick * (clock.values[LOW_TICKS] + clock.values[HIGH_TICKS])
        for task in self._running():
            if task.kind in ("ci", "ai") and task.source == output:
                task.began, task.step, task.total = began, step, self.first_total
                task.timebase = clock.source if self.bench.cables.get(clock.source) == "X1" else ""
            elif task.tape and task.source == output:
                task.tape.began, task.tape.step = began, step
            elif task.kind == "ao" and task.trigger == output and task.began is None:
                self._begin_output(task, began)
            elif task.kind == "co" and task.trigger == output:
                assert task.source == clock.source, "two timebases would drift apart"
                self._run_clock(task, began, tick)

    def _select_range(self, task):
        """The DACs keep their codes when their range changes."""
        narrow = np.abs(task.limits).max() <= 5
        wanted = task.values.get(DAC_HIGH, 5.0 if narrow else 10.0)
        if wanted != self.dac_range:
            piezo, now = self.bench.piezo, self.bench.now
            piezo.play(now, piezo.volts(np.array([now])) * wanted / self.dac_range, 1.0)
            self.dac_range = wanted

    def _begin_output(self, task, moment):
        task.began, task.step = moment, self._second(task) / task.values[RATE]
        order = np.argsort(task.channels)
        self.bench.piezo.play(moment, task.data[order].T[: task.samples], task.step)

    def _start_stream(self, task):
        bench, tape = self.bench, task.tape
        assert task.values[REGENERATION] == RegenerationMode.DONT_ALLOW_REGENERATION.value
        self._select_range(task)
        piezo = bench.piezo
        tape.held |= dict(zip(piezo.channels, piezo.volts(np.array([bench.now]))[0], strict=True))
        bench.fm.tape = tape
        if set(piezo.channels) <= set(task.channels):
            piezo.tape = tape

    def _require_fed(self, task):
        task.starved |= task.tape.clocked(self.bench.now) > task.tape.written
        refuse(task.starved, -200290, "The generation has stopped to prevent regeneration.")

    def _write_stream(self, task, data):
        tape = task.tape = task.tape or Tape(task.channels, dict.fromkeys(task.channels, 0.0))
        first = tape.written + task.values.get(WRITE_OFFSET, 0)
        assert first <= tape.written <= first + data.shape[1], "a gap, or stale samples left"
        if first < tape.written:
            self.bench.wait(0.2e-3)
        self._require_fed(task)
        played, ahead = tape.clocked(self.bench.now), OUTPUT_FIFO // len(task.channels)
        if task.values.get(FETCH_WHEN) == OutputDataTransferCondition.ON_BOARD_MEMORY_EMPTY.value:
            ahead = self.fetched_ahead
        sent = tape.written if self.bus == BusType.USB else min(played + ahead, tape.written)
        refuse(first < sent, -200289, "These samples have already been sent to the device.")
        refuse(first + data.shape[1] - played > task.values[OUTPUT_BUFFER], -200292, "No room.")
        tape.write(first, data)
        self.on_write()

    def _stop_streams(self, tasks):
        """They run on while the command is under way."""
        for task in tasks:
            self.bench.wait(0.3e-3)
            task.tape.ended = min(task.tape.ended, self.bench.now)

    def stop_task(self, task):
        if task.running and task.kind == "co":
            clocked = (other for other in self._running() if other.source == _output_of(task))
            self._stop_streams([other for other in clocked if other.tape])
        if task.running and task.tape:
            self._stop_streams([task])
            if self.bench.piezo.tape:
                self.bench.piezo.leave_tape()
        if task.running and task.kind == "ao" and task.began is not None:
            # The outputs run on while the command is under way.
            self.bench.wait(0.3e-3)
            self.bench.piezo.freeze(self.bench.now)
        task.running = False

    def is_task_done(self, task):
        self.on_poll()
        if task.tape:
            self._require_fed(task)
        if task.began is None:
            return False
        remaining = task.began + task.samples * task.step - self.bench.now
        if remaining > 1e-9 and not task.trigger:
            self.bench.wait(min(remaining, self.poll_step))
        elif remaining > 1e-9:
            self.bench.wait(1e-4)
        return remaining <= 1e-9

    # Data

    def write_analog_f64(self, task, samples, auto_start, timeout, layout, data):
        assert data.dtype == np.float64
        assert data.flags.c_contiguous
        assert not auto_start
        for volts, (low, high) in zip(data, task.limits, strict=True):
            refuse(volts.min() < low or volts.max() > high, -200561, "Sample out of range.")
        if task.continuous:
            self._write_stream(task, data)
        task.data = data.copy()
        return samples

    def read_analog_f64(self, task, samples, timeout, layout, data):
        bench = self.bench
        if task.continuous:
            assert task.channels == [bench.amplifier.channel]
            start = self._await(task, samples, timeout) + task.step / 2
            photons = bench.photons(start, task.step, samples)
            volts = bench.amplifier.volts(photons, task.step, bench.random)
            data[:] = np.clip(volts, -1.05 * task.limits[0], 1.05 * task.limits[0])
            task.read += samples
            return data, samples
        volts = bench.piezo.volts(np.array([bench.now]))[0]
        for row, channel in zip(data, task.channels, strict=True):
            # A simultaneous board has one source for all its channels: by default the connector.
            source = task.values.get(INPUT_SOURCE) if self.simultaneous else channel[len("Dev1/") :]
            level = volts[READBACK_SOURCES.index(source)] if source else 0.0
            row[:] = level + bench.random.normal(READBACK_ERROR, 3e-4, samples)
        bench.wait(samples / task.values[RATE])
        return data, samples

    def _await(self, task, samples, timeout):
        """Gives the moment of the last sample that was read before."""
        bench = self.bench
        refuse(not task.continuous and task.read + samples > task.samples, -200278, "Past the end.")
        last = np.inf if task.began is None else task.began + (task.read + samples - 1) * task.step
        if task.timebase and bench.cables.get(task.timebase) != "X1":
            last = np.inf
        if last + self.transfer_latency > bench.now + timeout:
            bench.wait(timeout)
            refuse(True, -200284, "Some or all of the samples have not yet been acquired.")
        waiting = self._clocked(task, bench.now) - task.read
        refuse(waiting > task.values.get(BUFFER, 10_000), -200279, "Samples were overwritten.")
        bench.wait(last + self.transfer_latency - bench.now)
        return task.began + (task.read - 1) * task.step

    def read_counter_u32_ex(self, task, samples, timeout, layout, data):
        assert data.dtype == np.uint32
        bench, start = self.bench, self._await(task, samples, timeout)
        signal = bench.cables.get(task.values[TERMINAL])
        if signal == "photons":
            counts = bench.photons(start, task.step, samples)
        else:
            edges = start + task.step * np.arange(samples + 1)
            counts = np.diff(np.searchsorted(bench.pulses(signal, edges[0], edges[-1]), edges))
        totals = task.total + counts.astype(np.int64).cumsum()
        data[:] = totals % 2**32
        task.read, task.total = task.read + samples, int(totals[-1])
        return data, samples


# Whatever is not modelled raises NotImplementedError when it is called.
FakeBoard.__abstractmethods__ = frozenset()
