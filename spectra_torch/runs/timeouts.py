"""How long each part of a live run waits for another before it gives up."""

from dataclasses import dataclass


@dataclass(slots=True)
class Timeouts:
    """Each timeout trades lost reports or plans against holding up a job when something of ours hangs.

    They are far above what a healthy run needs, and docs/failure-behaviour.md adds them up. Read one at the moment of
    the wait, so that a test of a hang can shorten it.
    """

    # A rank's waits.
    controller_start_s: float = 60.0  # the controller may have to compile the scheduler, which takes about half of this
    connect_s: float = 15.0  # torch looks up host names as it connects, which can stall for seconds
    session_s: float = 10.0  # for rank 0's session, from this rank's first step
    session_at_exit_s: float = 1.0
    flush_s: float = 5.0  # for a background thread to finish what it was handed
    store_request_s: float = 3.0  # a healthy store answers in milliseconds

    # The controller's waits.
    late_rank_s: float = 3.0  # for a rank that trails rank 0; longer would lose fewer reports, and make more plans late
    backend_open_s: float = 5.0  # a slower backend only misses the first plans
    last_plans_s: float = 1.0  # at the end, for the plans that are still queued
    backend_close_s: float = 4.0

    # Once its input closes, the controller is gone within this time, whatever hangs. It covers a late rank, the last
    # plans and the backend's closing, and stays under the 30 s after which torchrun kills a rank.
    shutdown_s: float = 12.0


TIMEOUTS = Timeouts()
