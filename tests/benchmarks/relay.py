"""A relay in front of a server on loopback, which delays requests and counts round trips."""

import contextlib
import multiprocessing
import socket
import threading
import time


class Relay:
    """It is a process of its own, so that it does not compete for the interpreter's lock."""

    def __init__(self, port, delay=0):
        self._server_port = port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        processes = multiprocessing.get_context("fork")
        self._round_trips = processes.Value("q", 0)
        self._delay = delay
        self._process = processes.Process(target=self._accept, daemon=True)

    def __enter__(self):
        self._process.start()
        return self

    def __exit__(self, *exception):
        self._process.kill()
        self._process.join()
        self._listener.close()

    def url(self, direct):
        return direct.replace(f":{self._server_port}", f":{self.port}")

    def round_trips(self, function, calls):
        """Return how many requests a call of `function` sends, on average."""
        before = self._round_trips.value
        for n in range(calls):
            function(n)
        return (self._round_trips.value - before) / calls

    def _accept(self):
        while True:
            client, _ = self._listener.accept()
            server = socket.create_connection(("127.0.0.1", self._server_port))
            for source, sink in ((client, server), (server, client)):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                arguments = source, sink, source is client
                threading.Thread(target=self._pass_on, args=arguments, daemon=True).start()

    def _pass_on(self, source, sink, is_request):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if is_request:
                    with self._round_trips.get_lock():
                        self._round_trips.value += 1
                    time.sleep(self._delay)
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)
