"""A steady, bounded stream of detections, with every reply kept for checking."""

import contextlib
import io
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tests.support.server import wait_until

THREADS = 3
MOST_EACH = 20_000
PAUSE_S = 0.01


def npy(array):
    np.save(file := io.BytesIO(), array)
    return {"content": file.getvalue(), "headers": {"Content-Type": "application/x-npy"}}


class Load:
    def __init__(self, http, frames):
        self._http, self._frames, self._stop = http, frames, threading.Event()
        self.replies = []
        """The frames' indices, and the reply or the error. Nothing is ever sent twice."""

    def _send(self, offset):
        for turn in range(offset, MOST_EACH):
            if self._stop.is_set():
                return
            one = turn % 4 != 0
            indices = [turn % len(self._frames)] if one else list(range(len(self._frames)))
            body = npy(self._frames[indices[0]] if one else self._frames)
            try:
                reply = self._http.post(f"/v1/detectors/site/detect{'' if one else '-batch'}", **body)
            except Exception as error:
                reply = error
            self.replies.append((indices, reply))
            time.sleep(PAUSE_S)

    @contextlib.contextmanager
    def running(self):
        with ThreadPoolExecutor(THREADS) as pool:
            pool.map(self._send, range(THREADS))
            try:
                yield
            finally:
                self._stop.set()

    def let_pass(self, count=100):
        wanted = len(self.replies) + count
        wait_until(lambda: len(self.replies) >= wanted)
