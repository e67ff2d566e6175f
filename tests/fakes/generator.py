"""Signal generators that answer on a loopback socket."""

import socket
import socketserver
import threading
from contextlib import suppress

_IDENTITIES = {
    "SGS100A": "Rohde&Schwarz,SGS100A,1416.0505k02/100001,4.2",
    "SMB100A": "Rohde&Schwarz,SMB100A,1406.6000k03/100002,3.1",
    "SG384": "Stanford Research Systems,SG384,s/n000001,ver1.21",
    "SG386": "Stanford Research Systems,SG386,s/n000002,ver1.21",
}
_LATENCIES = {"SGS100A": 0.5e-3, "SMB100A": 3e-3, "SG384": 8e-3, "SG386": 8e-3}
# For each mode: how the last user left it, and what gives a plain carrier.
_SWEEP_AND_PULSES = {"SOUR:FREQ:MODE": ("SWE", "CW"), "SOUR:PULM:STAT": ("1", "0")}
_MODES = {
    "SGS100A": {
        **_SWEEP_AND_PULSES,
        "SOUR:OPM": ("BBBY", "NORM"),
        "SOUR:LOSC:SOUR": ("EXT", "INT"),
    },
    "SMB100A": {
        **_SWEEP_AND_PULSES,
        "SOUR:POW:MODE": ("SWE", "CW"),
        **{f"SOUR:{modulation}:STAT": ("1", "0") for modulation in ("AM", "FM", "PM")},
    },
}
_SRS_IQ = {"TYPE": "6", "QFNC": "5", "MODL": "1"}
_SRS_FM = {"TYPE": "1", "MFNC": "5", "COUP": "1", "MODL": "1"}
_SMB_FM = {"SOUR:FM:SOUR": "EXT", "SOUR:FM:EXT:COUP": "DC", "SOUR:FM:STAT": "1"}
# The most deviation above each frequency, highest first.
_FM_BANDS = {
    "SG384": {2025e6: 32e6, 1012.5e6: 16e6, 506.25e6: 8e6, 253.125e6: 4e6, 0: 1e6},
    "SG386": {3037.5e6: 32e6, 1518.75e6: 16e6, 759.375e6: 8e6, 379.6875e6: 4e6, 0: 1e6},
    "SMB100A": {3e9: 16e6, 1.5e9: 8e6, 750e6: 4e6, 375e6: 2e6, 0: 1e6},
}


class FakeGenerator:
    """It begins as the last user left it: on, at a high power, modulated, with an old error."""

    def __init__(self, bench, model="SGS100A"):
        self.bench, self.model, self.srs = bench, model, model.startswith("SG3")
        self.latency = _LATENCIES[model]
        self.modes = _MODES.get(model, {})
        if self.srs:
            self.names, frequency = ("FREQ", "AMPR", "ENBR"), "10000000"
            limits = (950e3, 6.075e9 if model == "SG386" else 4.05e9), (-110, 16.5)
            others = {
                "TYPE": "1",
                "QFNC": "4",
                "MODL": "1",
                "MFNC": "0",
                "COUP": "0",
                "FDEV": "1000",
            }
        else:
            self.names, frequency = ("SOUR:FREQ", "SOUR:POW", "OUTP:STAT"), "1000000000"
            limits = (1e6, 6e9), (-120, 25)
            others = {"SOUR:ROSC:SOUR": "EXT"} | {
                key: left for key, (left, _) in self.modes.items()
            }
            others |= {"IQ:STAT": "0", "IQ:WBST": "0"} if model == "SGS100A" else {}
        if model == "SMB100A":
            others |= {"SOUR:FM:SOUR": "INT", "SOUR:FM:EXT:COUP": "AC", "SOUR:FM:MODE": "LNO"}
            others |= {"SOUR:FM:DEV": "1000", "SOUR:INP:MOD:IMP": "G600"}
        self.deviation = "FDEV" if self.srs else "SOUR:FM:DEV"
        self.limits = dict(zip(self.names, (*limits, (0, 1)), strict=True))
        self.state = dict(zip(self.names, (frequency, "15", "1"), strict=True)) | others
        self.errors, self.messages = [(-350, "Queue overflow")], []
        self.faults = {}
        self.swallow = 0
        self._emit()
        self._connections = []
        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), self._serve)
        self._server.daemon_threads = True
        self.address = f"TCPIP::127.0.0.1::{self._server.server_address[1]}::SOCKET"
        threading.Thread(target=self._server.serve_forever, args=(0.005,), daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()
        self.hang_up()

    def hang_up(self):
        for connection in self._connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def _serve(self, connection, *_):
        self._connections.append(connection)
        with suppress(OSError), connection.makefile("r", newline="\n") as lines:
            late = ""
            for line in lines:
                reply = self.reply_to(line)
                if self.swallow:
                    self.swallow, late = self.swallow - 1, late + reply
                elif reply.strip():
                    connection.sendall((late + reply).encode())
                    late = ""

    def reply_to(self, line):
        self.messages.append(line.strip())
        answers = [self._obey(command) for command in line.strip().split(";")]
        reply = ";".join(answer for answer in answers if answer is not None)
        return reply + ("\r\n" if self.srs else "\n")

    def _obey(self, command):
        header, _, value = command.strip().removeprefix("" if self.srs else ":").partition(" ")
        if header == "*IDN?":
            return _IDENTITIES[self.model]
        if header == "*OPC?":
            return "1"
        if header == ("LERR?" if self.srs else "SYST:ERR?"):
            code, text = self.errors.pop(0) if self.errors else (0, "No error")
            return str(abs(code)) if self.srs else f'{code},"{text}"'
        if header == "*CLS":
            self.errors.clear()
        elif header.endswith("?") and header[:-1] in self.state:
            if value and not self.srs:
                return str(self.limits[header[:-1]][("MIN", "MAX").index(value)])
            return self.state[header[:-1]]
        elif header in self.state:
            self._set(header, value)
        elif header != "*WAI":
            self.errors.append((-113, "Undefined header"))
        return None

    def _set(self, header, value):
        bench = self.bench
        bench.wait(0.1e-3)
        if header in self.faults:
            self.errors += self.faults[header]
        elif (
            header in self.limits
            and not self.limits[header][0] <= float(value) <= self.limits[header][1]
        ):
            self.errors.append((-222, "Data out of range"))
        elif self.srs and not _iq_can_follow(self.state | {header: value}):
            self.errors.append((-11, "Not allowed"))
        elif header == self.deviation and float(value) > self._most_deviation():
            self.errors.append((-222, "Data out of range"))
        else:
            self.state[header] = value
            if float(self.state.get(self.deviation, 0)) > self._most_deviation():
                self.state[self.deviation] = str(self._most_deviation())
            bench.fm.hertz_a_volt = self._hertz_a_volt()
            if header == self.names[0]:
                lands = bench.now + self.latency * bench.random.uniform(0.5, 1)
                bench.lo_frequency.change(lands, float(value))
            else:
                self._emit()

    def _most_deviation(self):
        frequency, bands = float(self.state[self.names[0]]), _FM_BANDS.get(self.model, {0: 0})
        most = next(most for above, most in bands.items() if frequency > above)
        return most / {"LNO": 4, "NORM": 2}.get(self.state.get("SOUR:FM:MODE"), 1)

    def _hertz_a_volt(self):
        plain = {key: wanted for key, (_, wanted) in self.modes.items()}
        external = (_SRS_FM if self.srs else plain | _SMB_FM).items() <= self.state.items()
        return float(self.state[self.deviation]) if external else 0.0

    def _emit(self):
        bench, state = self.bench, self.state
        _, power, output = (float(state[name]) for name in self.names)
        bench.lo_milliwatts.change(bench.now, output * 10 ** (power / 10))
        bench.most_milliwatts = max(bench.most_milliwatts, bench.lo_milliwatts.values[-1])
        if self.srs:
            bench.lo_is_mixed, bench.iq_band = _SRS_IQ.items() <= state.items(), 100e6
            return
        # In any other mode the probe sees no sweep. The SMB100A has a mixer on the table.
        plain = all(state.get(key, wanted) == wanted for key, (_, wanted) in self.modes.items())
        bench.lo_is_mixed = plain and state.get("IQ:STAT", "1") == "1"
        narrow = self.model == "SGS100A" and state.get("IQ:WBST") != "1"
        bench.iq_band = 50e6 if narrow else 500e6


def _iq_can_follow(state):
    in_range = float(state["FREQ"]) >= 400e6 and float(state["AMPR"]) <= 10
    return in_range or (state["TYPE"], state["MODL"]) != ("6", "1")
