"""A Nanonis SPM controller, through its TCP programming interface. Not run on hardware."""

import contextlib
import math
import socket
import struct
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import whole
from ..devices import AFMScanner, Frame, InstrumentError
from ..devices.errors import errors_named
from ._vendor import vendor_library

_TIMEOUT = 5.0
# Scan data reach the host in packets of this many pixels, a moment after they were measured.
_PACKET, _DATA_WAIT = 16, 1.0
_START, _STOP, _FORWARD, _KEEP_TIME = 0, 1, 1, 2
_METRES = 1e-6


class _Connection:
    """What `nanonis_spm` takes for a socket.

    With a bare one it trusts a single `recv` for a header, loops for ever once the other end has
    closed, and sets a time-out of 1000 s.
    """

    def __init__(self, host: str, port: int) -> None:
        self._socket = socket.create_connection((host, port), _TIMEOUT)
        self.send, self.close = self._socket.sendall, self._socket.close

    def recv(self, size: int) -> bytes:
        received = bytearray()
        while len(received) < size:
            if not (part := self._socket.recv(size - len(received))):
                raise ConnectionError("it closed the connection")
            received += part
        return bytes(received)

    def settimeout(self, seconds: float) -> None:
        pass


class NanonisScanner(AFMScanner):
    """Sets the frame and the speed, starts and stops the scan, and reads the topography, in µm.

    It leaves the height feedback, the recorded channels and the saving of files as they are.
    Switch the pixel or line clock on in the Nanonis software: the interface has no call for that.

    Parameters
    ----------
    host
        The computer that runs the Nanonis software.
    port
        One of the ports of its TCP programming interface that no other program is using.
    topography
        The name of the recorded channel that holds the height, in metres.
    **kwargs
        Those of an `AFMScanner`, such as `clock` and `retrace`.
    """

    remote = True

    def __init__(
        self, host: str, port: int = 6501, *, topography: str = "Z (m)", **kwargs: Any
    ) -> None:
        super().__init__(units="µm", **kwargs)
        if whole("port", port) > 65535:
            raise ValueError(f"port must be at most 65535, not {port}.")
        self._address, self._height_name = (host, int(port)), topography
        self._library = vendor_library("nanonis_spm", "nanonis", self.name)
        self._nanonis: Any = None
        self._height_channel: int | None = None
        self._top_first: bool | None = None
        with errors_named(self.name):
            self._running()

    def check(self, frame: Frame) -> None:
        if (pixels := frame.x[2]) % _PACKET:
            raise ValueError(
                f"A Nanonis scans rows of a multiple of {_PACKET} pixels, not {pixels}. "
                f"Use {max(round(pixels / _PACKET), 1) * _PACKET}."
            )
        if frame.pitch[0] <= 0:
            raise ValueError("A Nanonis traces towards greater x. Give x with its start the less.")
        if not frame.pitch[1]:
            raise ValueError("A Nanonis frame needs a height. Give y a start and stop that differ.")

    def _ask(self, command: str, *arguments: Any) -> list[Any]:
        try:
            if self._nanonis is None:
                self._nanonis = self._library.Nanonis(_Connection(*self._address))
            error, _, values = getattr(self._nanonis, command)(*arguments)
        except (OSError, ValueError, IndexError, struct.error) as failure:
            # A late answer would be taken for the next command's.
            self._close()
            host, port = self._address
            raise InstrumentError(
                f"{self.name}: no proper answer to {command} from {host}:{port} ({failure}). Check "
                "that the Nanonis software runs, and that no other program is using that port."
            ) from failure
        if error:
            raise InstrumentError(f"{self.name}: {command} failed: {' '.join(error.split())}")
        return list(values)

    def _identify(self) -> str:
        x, y, _ = self._ask("Piezo_RangeGet")
        return f"Nanonis, with a range of {x / _METRES:.4g} by {y / _METRES:.4g} µm"

    def _close(self) -> None:
        nanonis, self._nanonis = self._nanonis, None
        if nanonis is not None:
            with contextlib.suppress(OSError):
                nanonis.close()

    def _prepare(self, frame: Frame) -> float:
        if self._running():
            raise InstrumentError(f"{self.name}: a scan is running. Stop it first.")
        rows, pixels = frame.rows, frame.x[2]
        middle = np.array([frame.x[0] + frame.x[1], rows[0] + rows[-1]]) / 2 * _METRES
        size = np.abs(frame.pitch) * (pixels, len(rows)) * _METRES
        reach = np.array(self._ask("Piezo_RangeGet")[:2]) / 2
        if (np.abs(middle) + size / 2 > reach * (1 + 1e-6)).any():
            raise ValueError(
                f"The frame leaves the piezo's range, which is ±{reach[0] / _METRES:.4g} µm in x "
                f"and ±{reach[1] / _METRES:.4g} µm in y. Move it, or make it smaller."
            )
        self._ask("Scan_BufferSet", self._channels(), pixels, len(rows))
        self._ask("Scan_FrameSet", *middle, *size, 0.0)
        seconds = frame.pixel_time * pixels
        speed = size[0] / seconds
        self._ask("Scan_SpeedSet", speed, speed, seconds, seconds, _KEEP_TIME, 1.0)

        shape, place = self._ask("Scan_BufferGet")[2:], self._ask("Scan_FrameGet")
        miss = np.abs(np.subtract(place[:4], [*middle, *size])).max() / _METRES
        if shape != [pixels, len(rows)] or miss > 0.1 * np.abs(frame.pitch).min() or place[4]:
            raise InstrumentError(
                f"{self.name}: it took {shape[0]} by {shape[1]} pixels over "
                f"{place[2] / _METRES:.4g} by {place[3] / _METRES:.4g} µm, not the frame that it "
                "was sent. Unlock the frame's and the pixels' ratios in Scan Control."
            )
        forward, backward = self._ask("Scan_SpeedGet")[2:4]
        if not (math.isclose(forward, seconds, rel_tol=0.2) and math.isclose(backward, forward)):
            raise InstrumentError(
                f"{self.name}: it takes {forward:.4g} s for a trace and {backward:.4g} s for a "
                f"retrace, not {seconds:.4g} s. Choose a rate that it can scan at."
            )
        self._height_channel = self._top_first = None
        return float(forward) / pixels

    def _channels(self) -> list[int]:
        return [int(index) for index in np.ravel(self._ask("Scan_BufferGet")[1])]

    def _start(self, frame: Frame) -> None:
        self._ask("Scan_Action", _START, int(frame.pitch[1] > 0))

    def _running(self) -> bool:
        return bool(self._ask("Scan_StatusGet")[0])

    def _halt(self) -> None:
        if self._running():
            self._ask("Scan_Action", _STOP, 0)

    def _topography(self, frame: Frame, row: int) -> NDArray[np.float64]:
        deadline = time.monotonic() + _DATA_WAIT
        while True:
            heights = self._heights(frame)[row]
            if np.isfinite(heights).all() or time.monotonic() > deadline or not self._running():
                return heights
            time.sleep(0.05)

    def _heights(self, frame: Frame) -> NDArray[np.float64]:
        """The whole frame, with its rows in the order of scanning."""
        known = self._height_channel
        for channel in self._channels() if known is None else [known]:
            _, name, _, _, data, _ = self._ask("Scan_FrameDataGrab", channel, _FORWARD)
            if name == self._height_name:
                self._height_channel = channel
                break
        else:
            raise InstrumentError(
                f"{self.name}: it does not record {self._height_name!r}. Select that channel in "
                "Scan Control, or name another as topography."
            )
        if data.shape != (len(frame.rows), frame.x[2]):
            raise InstrumentError(f"{self.name}: its frame was changed during the scan.")
        up, filled = frame.pitch[1] > 0, np.isfinite(data[[0, -1]]).sum(1)
        if self._top_first is None and filled[0] != filled[1]:
            # The manual does not give the rows' order. The end that fills first shows it.
            self._top_first = bool(filled[0] > filled[1]) != up
        top_first = self._top_first is not False
        return np.asarray(data[::-1] if top_first == up else data, float)
