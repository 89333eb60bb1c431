import threading
from concurrent.futures import ThreadPoolExecutor

from jodest.service.store.records import DefinitionRecord, Outcome

FIRST = DefinitionRecord('{"first": "é"}', "hash-1", b"\x00frames\xff")
SECOND = DefinitionRecord('{"second": 2}', "hash-2")
RUNNABLE = {("a", "hash-1"), ("b", "hash-1")}


def outcome(text="{}", trials=None, origin="simulation", trials_id=None):
    return Outcome(origin, "{}", text, trials, trials_id)


def together(count, work):
    """What `work(index)` returns or raises in each of `count` threads that start at one moment."""
    barrier = threading.Barrier(count)

    def run(index):
        barrier.wait()
        return work(index)

    with ThreadPoolExecutor(count) as pool:
        futures = [pool.submit(run, index) for index in range(count)]
    return [future.exception() or future.result() for future in futures]
