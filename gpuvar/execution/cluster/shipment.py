"""Getting a value to each worker once."""

from collections.abc import Callable, Container, Sequence
from typing import Any
from uuid import uuid4

import cloudpickle
from distributed import Client, Future

from gpuvar.execution.cluster.parking import Parked

SCATTER_TIMEOUT_SECONDS = 2
CHUNK_BYTES = 1 << 22


def new_key(name: str) -> str:
    return f"gpuvar_{name}-{uuid4().hex}"


def through_the_scheduler(client: Client, value: Any, name: str) -> Future:
    """The scheduler keeps it, and so can rebuild all that follows from it without the client. It
    arrives as `Parked` runs of its pickle."""
    parcel = cloudpickle.dumps(value)
    chunks = [
        client.submit(bytes, parcel[at : at + CHUNK_BYTES], key=new_key("chunk"))
        for at in range(0, len(parcel), CHUNK_BYTES)
    ]
    return client.submit(Parked, chunks, key=new_key(name))


class Shipment:
    """The client uploads the value once, and workers copy it from one another.

    Each worker opens it under a key of its own. With one replica to a key, the active memory
    manager finds nothing to drop. It travels as bytes, so that a class which workers cannot import
    fails in a task, where the error reaches the caller.
    """

    def __init__(
        self,
        client: Client,
        name: str,
        contents: Callable[[], Any],
        opener: Callable[..., Any],
        parts: Sequence[Future] = (),
        base: "Shipment | None" = None,
    ) -> None:
        self._parts, self._base = parts, base
        self._client, self._name = client, name
        self._contents, self._opener = contents, opener
        self._upload: Future | None = None
        self._opened: dict[str, Future] = {}

    def on(self, worker: str, *needs: Future) -> Future:
        """`opener(the upload, *parts, any opened base, *needs)`, on this worker."""
        if worker not in self._opened or self._opened[worker].status not in ("pending", "finished"):
            self._opened[worker] = self._client.submit(
                self._opener,
                self._uploaded(worker),
                *self._parts,
                *([self._base.on(worker)] if self._base else []),
                *needs,
                key=new_key(f"open_{self._name}"),
                workers=[worker],
            )
        return self._opened[worker]

    def opened_keys(self) -> list[Any]:
        own = [future.key for future in self._opened.values()]
        return own + (self._base.opened_keys() if self._base else [])

    def keep_only(self, workers: Container[str]) -> None:
        for worker in [each for each in self._opened if each not in workers]:
            self._opened.pop(worker).release()
        if self._base:
            self._base.keep_only(workers)

    def release(self) -> None:
        self.keep_only(())
        if self._upload is not None:
            self._upload.release()
            self._upload = None

    def _uploaded(self, worker: str) -> Future:
        if self._parts and self._upload is None:
            # Beside `parts` the upload is small.
            self._upload = through_the_scheduler(self._client, self._contents(), self._name)
        elif not self._parts and (self._upload is None or self._upload.status != "finished"):
            key = new_key(self._name)
            parcel = {key: cloudpickle.dumps(self._contents())}
            # To the first worker that opens it: any other might lose it before its turn came.
            sent = self._client.scatter(parcel, [worker], timeout=SCATTER_TIMEOUT_SECONDS)
            self._upload = sent[key]
        assert self._upload is not None
        return self._upload
