"""Ports on which a late answer outlasts the connection."""

import pytest

from ophyd_specdemod.devices import InstrumentError
from ophyd_specdemod.drivers import SG380

GPIB, USB, SERIAL = "GPIB0::27::INSTR", "USB0::1::2::3::INSTR", "ASRL1::INSTR"


@pytest.fixture
def port(rack, monkeypatch, request):
    from tests.fakes.visa import FakePort

    port = FakePort(request.node.name)
    rack.use_generator("SG384")
    port.connect(rack.generator, serial=False, can_clear=True)
    monkeypatch.setattr("pyvisa.highlevel.open_visa_library", lambda *_: port)
    return port


@pytest.mark.parametrize(
    ("address", "can_clear"), [(GPIB, True), (USB, False), (SERIAL, True), (SERIAL, False)]
)
def test_late_answer_is_never_taken_for_a_later_question(port, address, can_clear):
    port.serial, port.can_clear = address == SERIAL, can_clear
    lo = SG380(address)
    lo.frequency.put(2.7e9)
    lo.power.put(-3)
    port.slow_reads = 1
    assert [lo.frequency.get(), lo.power.get(), lo.output.get()] == [2.7e9, -3, False]
    port.slow_reads = 2
    with pytest.raises(InstrumentError, match="no answer"):
        lo.frequency.get()
    assert [lo.power.get(), lo.output.get(), lo.frequency.get()] == [-3, False, 2.7e9]


def test_answer_that_another_program_left_unread_is_cleared(port):
    port.unread.append(b"16.5\r\n")
    assert "SG384" in SG380(GPIB).identify()


def test_serial_port_is_set_to_the_generators_baud_rate(rack, port):
    port.serial, port.baud_rate = True, 57_600
    changes = {rack.generator.address: SERIAL}
    with pytest.raises(InstrumentError, match="no answer from ASRL1"):
        rack.load(changes)
    assert "SG384" in rack.load(changes | {"[lo]": "[lo]\nbaud_rate = 57600"}).lo.identify()
