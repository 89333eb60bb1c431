"""A client that costs almost nothing, so that what is timed or repeated is the server."""

import re
import socket
import time

_LENGTH = re.compile(rb"content-length: (\d+)")


class Wire:
    """Sends one .npy request again and again on a kept-alive connection."""

    def __init__(self, port, path, body):
        head = f"POST {path} HTTP/1.1\r\nHost: local\r\nContent-Type: application/x-npy\r\n"
        self._request = f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.close()

    def post(self, status=200):
        """The reply's body."""
        self._socket.sendall(self._request)
        received = self._receive()
        while b"\r\n\r\n" not in received:
            received += self._receive()
        head, _, first = received.partition(b"\r\n\r\n")
        body, length = bytearray(first), int(_LENGTH.search(head)[1])
        while len(body) < length:
            body += self._receive()
        if int(head[9:12]) != status:
            raise RuntimeError(f"{head[:12]}: {body[:500]}")
        return body

    def times(self, count):
        """The seconds that each of `count` requests took."""
        seconds = []
        for _ in range(count):
            start = time.perf_counter()
            self.post()
            seconds.append(time.perf_counter() - start)
        return seconds

    def _receive(self):
        if piece := self._socket.recv(2**16):
            return piece
        raise ConnectionError("The server closed the connection.")
