"""A bounded queue served by a daemon thread, so that nothing slow can hold up whoever fills it."""

import queue
import threading
from collections.abc import Callable

Task = Callable[[], None]


class Outbox:
    def __init__(self, name: str, capacity: int, on_error: Callable[[Exception], None]) -> None:
        self._tasks: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
        self._capacity, self._on_error = capacity, on_error
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)
        self._thread.start()

    def put(self, task: Task, *, always: bool = False) -> bool:
        """False if the queue is full, and the task was dropped."""
        if not always and self._tasks.qsize() >= self._capacity:
            return False
        self._tasks.put(task)
        return True

    def flush(self, timeout_s: float) -> bool:
        done = threading.Event()
        self._tasks.put(done.set)
        return done.wait(timeout_s)

    def close(self, timeout_s: float) -> bool:
        """False if the queue did not empty in time."""
        self._tasks.put(None)
        self._thread.join(timeout_s)
        return not self._thread.is_alive()

    def _serve(self) -> None:
        while task := self._tasks.get():
            try:
                task()
            except Exception as error:
                self._on_error(error)
