"""A value that is worked out on first use."""

from collections.abc import Callable
from threading import Lock
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Once(Generic[Value]):
    """Of several threads that ask at once, one does the work. A failure is tried again."""

    def __init__(self, value: Value | None = None) -> None:
        self.value = value
        self._lock = Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Once, (self.value,)

    def get(self, compute: Callable[[], Value]) -> Value:
        with self._lock:
            if self.value is None:
                self.value = compute()
            return self.value
