"""What the AWG, the LO, the counter and the stage have in common."""

from ophyd import Device

from .errors import errors_named


class Instrument(Device):
    """Subclasses that hold a connection implement `_identify` and `_close`."""

    closed = False

    def identify(self) -> str:
        """Maker, model and serial number, as the instrument reports them."""
        with errors_named(self.name):
            return self._identify()

    def close(self) -> None:
        """Let go of the connection. Harmless when closed already."""
        if not self.closed:
            self.closed = True
            with errors_named(self.name):
                self._close()

    def _identify(self) -> str:
        return type(self).__name__

    def _close(self) -> None:
        pass
