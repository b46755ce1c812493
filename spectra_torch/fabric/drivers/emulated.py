"""The controller's end of the emulated fabric."""

import socket
from collections.abc import Mapping

import msgspec

from spectra_torch.fabric.backend import BackendError, BackendSettings
from spectra_torch.fabric.drivers.forwarder_messages import SOCKET_NAME, Begin, Command, Reading, Stage, as_line
from spectra_torch.plan.format import Plan

_TIMEOUT_S = 5.0  # the forwarder answers within milliseconds, unless the machine has stalled


class Connection:
    """Raises BackendError if the forwarder is gone."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(_TIMEOUT_S)
        self._answers = self._socket.makefile("rb")
        try:
            self._socket.connect(SOCKET_NAME)
        except OSError as error:
            raise BackendError(f"there is no forwarder, which only `spectra emulate` starts: {error}") from None

    def send(self, command: Command) -> None:
        try:
            self._socket.sendall(as_line(command))
        except OSError as error:
            raise BackendError(f"the forwarder cannot be reached: {error}") from None

    def read(self) -> Reading:
        try:
            return msgspec.json.decode(self._answers.readline(), type=Reading)
        except (OSError, msgspec.DecodeError) as error:
            raise BackendError(f"the forwarder does not answer: {error}") from None

    def close(self) -> None:
        self._answers.close()
        self._socket.close()


class EmulatedBackend:
    catches_up = True  # from its own queues, so a stalled step needs no help from the controller

    def __init__(self, settings: BackendSettings) -> None:
        self._settings = settings
        self._connection = Connection()

    def stage(self, plan: Plan) -> None:
        self._settings.check(plan)
        self._connection.send(Stage(plan))

    def start(self, step: int) -> None:
        self.begin_phase(step, 0)  # its first circuits go up, and its slots wait for their bytes

    def begin_phase(self, step: int, index: int) -> None:
        self._connection.send(Begin(step, index))

    def health(self) -> Mapping[int, str]:
        return {}

    def close(self) -> None:
        self._connection.close()
