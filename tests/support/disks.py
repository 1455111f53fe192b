"""A disk that is full."""

import resource
from contextlib import contextmanager


@contextmanager
def full_disk(room=0):
    """Files can be made, but this process can put only so many bytes in each."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
