"""Runs Python programs in forks of a process that has imported torch, which saves each several CPU seconds.

A process starts as usual, and its sitecustomize calls `hand_over`. From then on it is a proxy: a fork runs its program
with its streams, environment, folder and namespaces. The proxy passes signals on, and ends as the fork does.
The fork is not the proxy's child, so a test of a job's process tree or imports must use `harness.start_cold`.

Arguments: the socket's path, then the modules to import. The server and its forks end when its input closes.
"""

import atexit
import ctypes
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import sys
import tempfile
import types
from contextlib import suppress

STREAMS = [0, 1, 2]
NAMESPACES = ("user", "net", "uts")  # the user namespace is first, since it gives the right to enter the others
LONGEST_REQUEST = 1 << 16
is_fork = False


def hand_over(path):
    """Returns only if this process must run its program itself."""
    words = sys.orig_argv[1:]
    if words[:1] == ["-u"]:
        words = words[1:]
    is_script_or_module = bool(words) and (words[0] == "-m" or not words[0].startswith("-"))
    has_other_files = len(os.listdir("/proc/self/fd")) > len(STREAMS) + 1  # one is the listing's own
    if is_fork or has_other_files or not is_script_or_module:
        return
    server = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    server.connect(path)
    request = {"words": words, "proxy": os.getpid()}
    socket.send_fds(server, [json.dumps(request).encode()], STREAMS)
    fork = int(server.recv(32))

    def pass_on(number, frame):
        with suppress(ProcessLookupError):
            os.kill(fork, number)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, pass_on)
    status = int(server.recv(32))
    if status < 0:
        with suppress(OSError):  # SIGKILL has no handler to reset
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    os._exit(status)


def _preload(modules):
    for name in modules:
        importlib.import_module(name)
    from spectra_torch import schedule
    from spectra_torch.runs.messages import CONTROLLER_MODULE

    del sys.modules[CONTROLLER_MODULE]  # it runs as __main__, and only its imports are wanted
    schedule([[1.0, 2.0], [3.0, 0.0]], 2, 0.1)  # Numba's first call is slow, even from its cache
    gc.freeze()


def _accept(listener):
    """Returns a proxy's connection, in a new process for each."""
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        connection, _ = listener.accept()
        if os.fork() == 0:
            listener.close()
            return connection
        connection.close()
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
    with suppress(ChildProcessError):
        while True:
            os.wait()
    os._exit(0)


def _watch(fork, connection):
    """Tells the proxy how the fork ended, and kills the fork if the proxy or the test session ends first."""
    with suppress(OSError):
        connection.send(str(fork).encode())
    while (ended := os.waitpid(fork, os.WNOHANG))[0] == 0:
        if select.select([connection, sys.stdin], [], [], 0.02)[0]:
            os.kill(fork, signal.SIGKILL)
    with suppress(OSError):
        connection.send(str(os.waitstatus_to_exitcode(ended[1])).encode())
    os._exit(0)


def _enter_namespaces(proxy):
    for kind in NAMESPACES:
        theirs = f"/proc/{proxy}/ns/{kind}"
        if os.readlink(theirs) != os.readlink(f"/proc/self/ns/{kind}"):
            with open(theirs) as namespace:
                if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
                    raise OSError(ctypes.get_errno(), f"cannot enter {theirs}")


def _python_path():
    return [os.path.abspath(entry) for entry in os.environ["PYTHONPATH"].split(os.pathsep)]


def _take_over(proxy):
    """Makes this process what the proxy would have been after Python's start-up."""
    global is_fork
    is_fork = True
    sys.stdin = open(0, closefd=False)  # noqa: SIM115
    sys.stdout = open(1, "w", buffering=1, closefd=False)  # noqa: SIM115
    installed = [entry for entry in sys.path[1:] if entry not in _python_path()]
    os.chdir(f"/proc/{proxy}/cwd")
    _enter_namespaces(proxy)
    os.environ.clear()
    with open(f"/proc/{proxy}/environ") as at_its_start:
        os.environ.update(entry.split("=", 1) for entry in at_its_start.read().split("\0") if entry)
    tempfile.tempdir = None
    sys.path[:] = [*_python_path(), *installed]
    del sys.modules["sitecustomize"]
    importlib.import_module("sitecustomize")


def _run(words):
    if words[0] == "-m":
        sys.argv = words[1:]
        sys.path.insert(0, os.getcwd())
        runpy.run_module(words[1], run_name="__main__", alter_sys=True)
        return
    sys.argv = words
    # runpy would drop the script's globals before the exit handlers run, and Python does not.
    script = sys.modules["__main__"] = types.ModuleType("__main__")
    script.__file__ = os.path.abspath(words[0])
    sys.path.insert(0, os.path.dirname(script.__file__))
    with open(script.__file__, "rb") as source:
        code = compile(source.read(), script.__file__, "exec")
    exec(code, vars(script))


def serve(path, *modules):
    status = 1

    @atexit.register  # the first to be registered is the last to run
    def exit_at_once():
        """Taking torch's modules apart would cost half a CPU second."""
        with suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(status)

    _preload(modules)
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    listener.bind(path)
    listener.listen()
    print("ready", flush=True)
    with _accept(listener) as connection:
        message, streams, *_ = socket.recv_fds(connection, LONGEST_REQUEST, len(STREAMS))
        if fork := os.fork():
            for stream in streams:
                os.close(stream)
            _watch(fork, connection)
    for stream, number in zip(streams, STREAMS):
        os.dup2(stream, number)
        os.close(stream)
    request = json.loads(message)
    _take_over(request["proxy"])
    try:
        _run(request["words"])
    except SystemExit as ending:
        if not isinstance(ending.code, int | None):
            raise
        status = ending.code or 0
    else:
        status = 0


if __name__ == "__main__":
    import fork_server  # so that sitecustomize sees the same `is_fork`

    fork_server.serve(*sys.argv[1:])
