"""Private: the plugin in a training process.

plugin.py cuts the hooks' calls into steps. attachment.py queues each step for two threads, which write it to the
trace (trace_thread.py) and to the job's store (store_link.py). On rank 0, supervisor.py keeps the controller running.
"""

# It is set in a rank's environment, so that the rank's own children know that they are not ranks.
ATTACHED_VARIABLE = "SPECTRA_ATTACHED"
