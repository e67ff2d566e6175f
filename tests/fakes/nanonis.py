"""A Nanonis controller that answers on a loopback socket, and scans the bench's piezo."""

import socket
import socketserver
import struct
import threading
from contextlib import suppress

import numpy as np

NAMES = {0: "Current (A)", 14: "Z (m)"}
RANGE, TURNAROUND, TICK = 30e-6, 0.023, 50e-6


def heights(x, y):
    return 1e-9 * (x + 10 * y)


class FakeNanonis:
    """It begins with another user's frame, and a slow retrace."""

    def __init__(self, bench):
        self.bench, self.commands, self.errors = bench, [], {}
        self.frame, self.channels, self.shape = (1e-6, 0, 3e-6, 3e-6, 17), [0, 14], (256, 256)
        self.times, self.up = (1.0, 3.0), 0
        self.by_row, self.top_first, self.square = False, True, False
        self.edges, self.ends = None, -np.inf
        self._connections = []
        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), self._serve)
        self._server.daemon_threads = True
        self.port = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=(0.005,), daemon=True).start()

    def hang_up(self):
        for connection in self._connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def close(self):
        self._server.shutdown()
        self._server.server_close()
        self.hang_up()

    @property
    def running(self):
        return self.bench.now < self.ends

    def _serve(self, connection, *_):
        self._connections.append(connection)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError), connection.makefile("rb") as reader:
            while header := reader.read(40):
                name = header[:32].rstrip(b"\0").decode()
                body = reader.read(struct.unpack(">I", header[32:36])[0])
                self.commands.append(name)
                error = self.errors.get(name, "").encode()
                answer = b"" if error else getattr(self, name.replace(".", "_"))(body) or b""
                answer += struct.pack(">Ii", bool(error), len(error)) + error
                reply = header[:32] + struct.pack(">I4x", len(answer)) + answer
                # TCP may split a reply anywhere.
                connection.sendall(reply[:20])
                connection.sendall(reply[20:])

    def Piezo_RangeGet(self, _):
        return struct.pack(">3f", RANGE, RANGE, 2e-6)

    def Scan_StatusGet(self, _):
        return struct.pack(">I", int(self.running))

    def Scan_FrameSet(self, body):
        self.frame = struct.unpack(">5f", body)

    def Scan_FrameGet(self, _):
        return struct.pack(">5f", *self.frame)

    def Scan_BufferSet(self, body):
        count, *self.channels, pixels, rows = struct.unpack(f">{len(body) // 4}i", body)
        assert count == len(self.channels)
        pixels = max(round(pixels / 16), 1) * 16
        self.shape = pixels, pixels if self.square else rows

    def Scan_BufferGet(self, _):
        count = len(self.channels)
        return struct.pack(f">{count + 3}i", count, *self.channels, *self.shape)

    def Scan_SpeedSet(self, body):
        # A pixel is a whole number of the real-time loop's cycles.
        step = TICK * self.shape[0]
        self.times = [round(time / step) * step for time in struct.unpack(">4fHf", body)[2:4]]

    def Scan_SpeedGet(self, _):
        speeds = (self.frame[2] / time for time in self.times)
        return struct.pack(">4fHf", *speeds, *self.times, 1, self.times[0] / self.times[1])

    def Scan_Action(self, body):
        action, up = struct.unpack(">HI", body)
        bench = self.bench
        if action == 1:
            self.ends = min(self.ends, bench.now)
            bench.pixel_pulses = bench.pixel_pulses[bench.pixel_pulses < self.ends]
            bench.piezo.freeze(self.ends)
            return
        (pixels, rows), self.up = self.shape, up
        times = np.empty((rows, 2, pixels + 1))
        times[:] = np.array(self.times)[:, None] / pixels
        times[:, :, 0], times[0, 0, 0] = TURNAROUND, 0.2
        self.edges = bench.now + times.cumsum().reshape(times.shape)
        self.ends = self.edges.max()
        bench.pixel_pulses = self.edges[:, :, : 1 if self.by_row else -1].ravel()
        across = self._axis(0, np.arange(pixels + 1))
        x = np.broadcast_to([across, across[::-1]], times.shape)
        y = np.broadcast_to(self._rows()[:, None, None], times.shape)
        moments = np.arange(bench.now, self.ends, 1e-3) + 0.5e-3
        path = np.column_stack([np.interp(moments, self.edges.ravel(), a.ravel()) for a in (x, y)])
        bench.piezo.play(bench.now, path * bench.piezo.volts_per_um, 1e-3)

    def Scan_FrameDataGrab(self, body):
        channel, forward = struct.unpack(">II", body)
        assert forward == 1
        data = heights(self._axis(0, np.arange(self.shape[0]) + 0.5), self._rows()[:, None])
        data[self.edges[:, 0, 1:] > min(self.bench.now, self.ends)] = np.nan
        data = data[:: -1 if self.up == self.top_first else 1] * (channel == 14)
        name = NAMES[channel].encode()
        head = struct.pack(f">i{len(name)}sii", len(name), name, *data.shape)
        return head + data.astype(">f4").tobytes() + struct.pack(">I", self.up)

    def _axis(self, axis, pixels):
        """In µm, this many pixels from the frame's lower edge."""
        return 1e6 * (self.frame[axis] + self.frame[2 + axis] * (pixels / self.shape[axis] - 0.5))

    def _rows(self):
        return self._axis(1, np.arange(self.shape[1]) + 0.5)[:: 1 if self.up else -1]
