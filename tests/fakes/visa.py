"""A GPIB, USB or serial port to a fake generator, as the library under the real `pyvisa`."""

from collections import deque

from pyvisa.constants import ResourceAttribute, StatusCode
from pyvisa.errors import VisaIOError
from pyvisa.highlevel import VisaLibraryBase

OK = StatusCode.success


class FakePort(VisaLibraryBase):
    """Unlike a socket's, its unread answers outlast the session."""

    def connect(self, generator, *, serial, can_clear):
        self.generator, self.serial, self.can_clear = generator, serial, can_clear
        self.baud_rate = 115_200
        self.unread = deque()
        self.slow_reads = 0
        """How many reads will time out, with their answer still to come."""
        self.on_the_way = []

    def open_default_resource_manager(self):
        return 1, OK

    def open(self, session, name, *_):
        self.attributes = {ResourceAttribute.asrl_baud_rate: 9600}
        return 2, OK

    def close(self, session):
        return OK

    def disable_event(self, *_):
        return OK

    discard_events = disable_event

    def get_attribute(self, session, attribute):
        return self.attributes.get(attribute, 0), OK

    def set_attribute(self, session, attribute, value):
        self.attributes[attribute] = value
        return OK

    def clear(self, session):
        if not self.can_clear:
            raise VisaIOError(StatusCode.error_nonsupported_operation)
        self.unread.clear()
        # A serial port can only empty the computer's side.
        if not self.serial:
            self.on_the_way.clear()
        return OK

    def write(self, session, data):
        if not self.serial or self.attributes[ResourceAttribute.asrl_baud_rate] == self.baud_rate:
            self.on_the_way.append(self.generator.reply_to(data.decode()).encode())
        return len(data), OK

    def read(self, session, count):
        if self.slow_reads:
            self.slow_reads -= 1
            raise VisaIOError(StatusCode.error_timeout)
        self.unread += filter(bytes.strip, self.on_the_way)
        self.on_the_way.clear()
        if not self.unread:
            raise VisaIOError(StatusCode.error_timeout)
        return self.unread.popleft(), OK
