"""The parts of `kineto`, the reader of profiler traces.

`events` reads one event's arguments, `calls` joins the events of one call, and `kernels` matches kernels to calls.
"""
