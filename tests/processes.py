"""Runs of the commands in processes of their own, to be stopped, killed and limited.

They are forked from the test's process, which has done the imports already. They inherit its monkeypatches.
"""

import os
import resource
import signal
import socket
import sys
import threading
import traceback
import warnings
from contextlib import contextmanager, suppress

LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
_PATIENCE = 300  # seconds, after which a run counts as hanging


@contextmanager
def file_size_limit(size):
    """No file of this process can grow beyond `size` bytes, as if the disk were full."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


class Run:
    """`main(words)` in a process group of its own. `prepare` is called there first."""

    def __init__(self, main, words, *, env=None, prepare=lambda: None, limit=None):
        pipes = [os.pipe(), os.pipe()]
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            self.pid = os.fork()
        if self.pid == 0:
            status = 70
            try:
                os.setsid()
                for number, (_, end) in enumerate(pipes, 1):
                    os.dup2(end, number)
                sys.stdout, sys.stderr = (os.fdopen(number, "w", closefd=False) for number in (1, 2))
                threading.excepthook = threading.__excepthook__
                signal.signal(signal.SIGINT, signal.default_int_handler)
                os.environ.update({name: str(value) for name, value in (LOOPBACK | (env or {})).items()})
                if limit is not None:
                    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
                prepare()
                status = main([str(word) for word in words])
            except BaseException:
                traceback.print_exc()
            finally:
                with suppress(OSError):
                    sys.stdout.flush()
                    sys.stderr.flush()
                os._exit(status)
        for _, end in pipes:
            os.close(end)
        self._ends = [end for end, _ in pipes]

    def wait(self):
        """Sets `status`, `out` and `err`. What these runs print fits into a pipe."""
        watchdog = threading.Timer(_PATIENCE, os.killpg, (self.pid, signal.SIGKILL))
        watchdog.start()
        self.status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        watchdog.cancel()
        with os.fdopen(self._ends[0]) as out, os.fdopen(self._ends[1]) as err:
            self.out, self.err = out.read(), err.read()
        return self


def signal_at_file_event(number, folder, count):
    """For `prepare`: the signal comes just before the count-th opening or renaming of a file in `folder`."""

    def hook(event, arguments):
        nonlocal count
        if event in ("open", "os.rename") and os.path.abspath(str(arguments[0])).startswith(str(folder)):  # noqa: PTH100
            count -= 1
            if count == 0:
                os.kill(os.getpid(), number)

    return lambda: sys.addaudithook(hook)


def signal_after(number, seconds):
    """For `prepare`: the signal comes at this time, if the run lasts so long."""

    def start():
        timer = threading.Timer(seconds, os.kill, (os.getpid(), number))
        timer.daemon = True
        timer.start()

    return start


def launcher_variables(launcher, size):
    """The environment of each rank that `launcher` starts on this machine."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = {"MASTER_PORT": probe.getsockname()[1]}
    if launcher == "torchrun":
        shared |= {"WORLD_SIZE": size, "TORCHELASTIC_RUN_ID": "test"}
        return [shared | {"RANK": rank, "LOCAL_RANK": rank} for rank in range(size)]
    shared |= {"SLURM_JOB_ID": 7, "SLURM_NTASKS": size, "SLURM_JOB_NODELIST": "localhost"}
    if launcher == "sbatch":
        return [shared | {"SLURM_PROCID": 0, "SLURM_LOCALID": 0}]
    shared |= {"SLURM_STEP_ID": 0, "SLURM_STEP_NUM_TASKS": size}
    return [shared | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank} for rank in range(size)]
