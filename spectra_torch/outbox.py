"""A bounded queue served by a daemon thread, so that nothing slow can hold up whoever fills it."""

import queue
import threading
from collections.abc import Callable

Task = Callable[[], None]


class Outbox:
    """Runs tasks in order, on a thread called `name` that starts at once.

    Call `put()` and `flush()` any number of times, and then `close()`. At most `capacity` tasks wait. The error
    of a task goes to `on_error`, on the outbox's thread, and the next task still runs.
    """

    def __init__(self, name: str, capacity: int, on_error: Callable[[Exception], None]) -> None:
        self._tasks: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
        self._capacity = capacity
        self._on_error = on_error
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)
        self._thread.start()

    @property
    def waiting(self) -> int:
        return self._tasks.qsize()

    def put(self, task: Task, *, always: bool = False) -> bool:
        """Queues `task`, or drops it and returns False if the queue is full. With `always` it is never dropped."""
        if not always and self._tasks.qsize() >= self._capacity:
            return False
        self._tasks.put(task)
        return True

    def flush(self, timeout_s: float) -> bool:
        """Waits for the tasks queued so far. Returns False if they did not finish in time."""
        done = threading.Event()
        self._tasks.put(done.set)
        return done.wait(timeout_s)

    def close(self, timeout_s: float) -> bool:
        """Ends the thread after the tasks queued so far. Returns False if they did not finish in time."""
        self._tasks.put(None)
        self._thread.join(timeout_s)
        return not self._thread.is_alive()

    def _serve(self) -> None:
        while task := self._tasks.get():
            try:
                task()
            except Exception as error:
                self._on_error(error)
