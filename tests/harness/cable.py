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
        self._whole, self._accepts = threading.Event(), threading.Event()
        self._is_deaf = threading.Event()
        self._era, self._fillers, self._closed = 0, [], threading.Event()
        self._joins, self._spoils = threading.Event(), []
        self.mend()
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        self._whole.clear()

    def hold_new_connections(self):
        """They are accepted, and go no further until it is mended."""
        self._joins.clear()

    def spoil_once(self, old, new):
        self._spoils.append((old, new))

    def forget(self):
        """Its connections so far stay silent for ever, as after a loss of power."""
        self._era += 1

    def drop_new(self):
        """As a firewall would. A full backlog makes the kernel drop their first packets."""
        self._accepts.clear()
        socket.create_connection(self._listener.getsockname()).close()  # ends a waiting accept
        self._is_deaf.wait()
        self._listener.listen(0)
        for _ in range(4):
            self._fillers.append(filler := socket.socket())
            filler.setblocking(False)
            filler.connect_ex(self._listener.getsockname())

    def mend(self):
        self._listener.listen(128)
        while self._fillers:
            self._fillers.pop().close()
        self._whole.set()
        self._joins.set()
        self._accepts.set()

    def close(self):
        self.mend()
        self._closed.set()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                if not self._accepts.is_set():
                    self._is_deaf.set()
                    self._accepts.wait()
                    self._is_deaf.clear()
                near = self._listener.accept()[0]
                threading.Thread(target=self._join, args=(near,), daemon=True).start()

    def _join(self, near):
        self._joins.wait()
        self._whole.wait()
        with near, suppress(OSError), socket.create_connection(("127.0.0.1", self._to)) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            back = threading.Thread(target=self._pump, args=(far, near, bytearray()), daemon=True)
            back.start()
            self._pump(near, far, self.carried)
            back.join()

    def _pump(self, source, sink, kept):
        era = self._era
        with suppress(OSError):
            while data := source.recv(65536):
                self._pass(era)
                if self._spoils and self._spoils[0][0] in data:
                    data = data.replace(*self._spoils.pop(0))
                self.bytes += len(data)
                kept += data
                del kept[:-65536]
                sink.sendall(data)
        self._pass(era)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)

    def _pass(self, era):
        self._whole.wait()
        if era != self._era:
            self._closed.wait()
