"""EPICS motors and an EPICS LO against a caproto IOC. Only test_epics.py runs these."""

import asyncio
import os
import socket
import threading
from types import SimpleNamespace

import numpy as np
import ophyd
import pytest

from ophyd_specdemod.devices import InstrumentError
from ophyd_specdemod.plans import raster_scan
from tests.fakes.rack import EPICS_STAGE

EPICS_LO = """[lo]
driver = "epics"
frequency = "mw:frequency"
frequency_unit = "MHz"
power = "mw:power"
output = "mw:output"
frequency_range = ["1 GHz", "4 GHz"]
power_range = ["-40 dBm", "10 dBm"]
settle_time = "1 ms"
"""


@pytest.fixture(scope="module")
def ioc():
    assert os.environ["EPICS_CA_ADDR_LIST"] == "127.0.0.1"
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "not an isolated network"
    from caproto.asyncio.server import start_server
    from caproto.ioc_examples.fake_motor_record import FakeMotorIOC
    from caproto.server import PVGroup, pvproperty

    ioc = SimpleNamespace(bench=None)

    class Source(PVGroup):
        frequency = pvproperty(value=1000.0)
        power = pvproperty(value=5.0)
        output = pvproperty(value=1)

        async def group_write(self, instance, value):
            state = {name: getattr(self, name).value for name in ("frequency", "power", "output")}
            state[instance.pvspec.attr] = value
            bench = ioc.bench
            bench.lo_is_mixed, bench.iq_band = True, np.inf
            bench.lo_frequency.change(bench.now, state["frequency"] * 1e6)
            bench.lo_milliwatts.change(bench.now, state["output"] * 10 ** (state["power"] / 10))
            return value

    database = FakeMotorIOC(prefix="sim:").pvdb | Source(prefix="mw:").pvdb
    server = start_server(database, interfaces=["127.0.0.1"])
    threading.Thread(target=asyncio.run, args=(server,), daemon=True).start()
    ophyd.set_cl("caproto")
    return ioc


def test_epics_motors_step_through_a_raster(ioc, RE, docs, rack):
    scope = rack.load(EPICS_STAGE)
    x, y = scope.stage
    assert isinstance(x, ophyd.EpicsMotor)
    rack.bench.field = lambda *_: 500e-6 * (x.position - y.position)
    RE(raster_scan(scope.detector, scope.stage, (0, 0.4, 3), (0, 0.2, 2), rate=5, progress=False))
    expected = 100e-6 * np.array([[0, 1, 2], [-1, 0, 1]])
    assert docs.image().field.values == pytest.approx(expected, abs=35e-6)


def test_epics_lo_follows_a_field(ioc, RE, docs, rack):
    ioc.bench = rack.bench
    rack.bench.field = lambda x, y: 2e-3 + 0 * x
    text = rack.file().read_text("utf-8")
    scope = rack.load({text[text.index("[lo]") : text.index("[stage]")]: EPICS_LO})
    assert (scope.lo.output.get(), scope.lo.power.get()) == (False, 0)
    RE(raster_scan(scope.detector, scope.stage, (0, 1, 20), (0, 0.1, 2), progress=False))
    assert docs.image().field.mean() == pytest.approx(2e-3, abs=30e-6)
    assert not rack.bench.microwaves_on


def test_unknown_motor_is_named(ioc, rack, monkeypatch):
    monkeypatch.setattr("ophyd_specdemod.rack._epics._CONNECTION_TIMEOUT", 0.5)
    with pytest.raises(InstrumentError, match=r"stage\.x: no IOC answers for sim:none"):
        rack.load(EPICS_STAGE | {"sim:mtr3": "sim:none"})
