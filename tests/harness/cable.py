"""A TCP relay on loopback that can be cut, as a network is: in silence, and with nothing reset."""

import socket
import threading
from contextlib import suppress


class Cable:
    def __init__(self, to_port):
        self._to, self._listener = to_port, socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        self.carried = bytearray()
        """The last of what went towards `to_port`."""
        self.bytes = 0
        self._whole = threading.Event()
        self.mend()
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        self._whole.clear()

    def mend(self):
        self._whole.set()

    def close(self):
        self.mend()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                threading.Thread(target=self._join, args=(near,), daemon=True).start()

    def _join(self, near):
        self._whole.wait()
        with near, suppress(OSError), socket.create_connection(("127.0.0.1", self._to)) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            back = threading.Thread(target=self._pump, args=(far, near, bytearray()), daemon=True)
            back.start()
            self._pump(near, far, self.carried)
            back.join()

    def _pump(self, source, sink, kept):
        with suppress(OSError):
            while data := source.recv(65536):
                self._whole.wait()
                self.bytes += len(data)
                kept += data
                del kept[:-65536]
                sink.sendall(data)
        self._whole.wait()
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)
