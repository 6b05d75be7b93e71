"""Runs of the commands in processes of their own, to be stopped, killed and limited."""

import resource
from contextlib import contextmanager


@contextmanager
def file_size_limit(size):
    """No file of this process can grow beyond `size` bytes, as if the disk were full."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
