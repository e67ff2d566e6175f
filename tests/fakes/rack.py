"""All the fakes on one bench, behind the example set-up file."""

import importlib.util
import os
import sys
from contextlib import ExitStack

import pytest

from ophyd_specdemod import load_microscope
from ophyd_specdemod.drivers import NICounter, NIPhotodiode, TimeTaggerCounter
from tests.fakes.bench import Bench
from tests.fakes.generator import FakeGenerator
from tests.fakes.spectrum import FakeCard
from tests.fakes.time_tagger import TimeTagger
from tests.support import ROOT

EXAMPLE, FM, PHOTODIODE = (
    (ROOT / "examples" / f"{name}.toml").read_text("utf-8") for name in ("rack", "fm", "photodiode")
)
SHARED_REFERENCE = {
    'timebase_terminal = "PFI2"': 'reference_terminal = "PFI4"',
    'sideband = "upper"': 'reference = "external"',
}
EPICS_STAGE = {
    EXAMPLE[EXAMPLE.index("[stage]") :]: '[stage]\ndriver = "epics"\nx = "sim:mtr3"\ny = "sim:mtr2"'
}


def _table(text, name):
    return text[text.index(f"[{name}]") :].split("\n\n")[0]


TIME_TAGGER = {
    _table(EXAMPLE, "counter").replace("\n# ", "\n"): _table(
        (ROOT / "examples" / "time-tagger.toml").read_text("utf-8"), "counter"
    ),
    EXAMPLE[EXAMPLE.index("[stage]") :]: "",
}


# Of `FM`.
FM_WITH_PHOTODIODE = {
    'driver = "ni"\ndevice': 'driver = "ni-photodiode"\ndevice',
    'photon_terminal = "PFI0"': 'channel = "ai0"\ndark_voltage = "20 mV"\nclip_voltage = "4.5 V"',
}


def edited(changes, text=EXAMPLE):
    for old, new in changes.items():
        assert old in text, old
        text = text.replace(old, new)
    return text


class Rack:
    def __init__(self, folder, cleanup):
        from tests.fakes.daqmx import FakeBoard

        self._folder, self._cleanup = folder, cleanup
        self.bench = Bench()
        self.board, self.card = FakeBoard(self.bench), FakeCard(self.bench)
        self.tagger = TimeTagger(self.bench)
        self.use_generator("SGS100A")

    def use_generator(self, model):
        self.generator = FakeGenerator(self.bench, model)
        self._cleanup.callback(self.generator.close)

    def file(self, changes=None, example=EXAMPLE):
        """The example with `changes`, at the power that the probe's line is given for."""
        driver = "sg380" if self.generator.srs else self.generator.model.lower()
        ours = {
            'power = "-10 dBm"': 'power = "0 dBm"',
            '"sg380"' if example is FM else '"sgs100a"': f'"{driver}"\nbackend = "py"',
            "TCPIP::127.0.0.1::5025::SOCKET": self.generator.address,
            "# fork_terminal": "fork_terminal",
            "# pixel_clock_terminal": "pixel_clock_terminal",
        }
        if driver != "sgs100a" and example is EXAMPLE:
            ours['settle_time = "2 ms"'] = ""
        if driver == "sg380" and example is EXAMPLE:
            ours['"100 MHz"'] = '"50 MHz"'
        path = self._folder / "rack.toml"
        path.write_text(edited(changes or {}, edited(ours, example)), "utf-8")
        return path

    def load(self, changes=None, example=EXAMPLE, **instruments):
        path = self.file(changes, example)
        return self._cleanup.enter_context(load_microscope(path, **instruments))

    def load_fm(self, changes=None):
        if self.generator.model == "SGS100A":
            self.use_generator("SG384")
        return self.load(changes, FM)

    def sleep(self, counter, seconds):
        """The thread that feeds a sweep goes by the computer's clock, so this does its work."""
        while (output := getattr(counter, "timed_output", None)) and seconds > 0.1:
            self.bench.wait(0.1)
            output.played()
            seconds -= 0.1
        self.bench.wait(seconds)


@pytest.fixture
def rack(tmp_path, monkeypatch):
    for module in ("nidaqmx", "spcm", "pyvisa", "pyvisa_py"):
        if importlib.util.find_spec(module) is None:
            pytest.skip(f"{module} is not installed; it comes with the dev extra")
    if os.name != "posix":
        pytest.skip("the fake Spectrum card stands in for the Linux driver library")
    with ExitStack() as cleanup:
        rack = Rack(tmp_path, cleanup)
        monkeypatch.setattr("nidaqmx.utils._select_interpreter", lambda *_: rack.board)
        monkeypatch.setitem(sys.modules, "Swabian.TimeTagger", rack.tagger.package())
        for counter in (NICounter, NIPhotodiode, TimeTaggerCounter):
            monkeypatch.setattr(counter, "now", lambda _: rack.bench.now)
            monkeypatch.setattr(counter, "sleep", lambda self, seconds: rack.sleep(self, seconds))
        yield rack
