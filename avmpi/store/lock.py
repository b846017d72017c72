"""One run at a time in a folder. A dead run's lock does not block."""

import contextlib
import errno
import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from avmpi.errors import InputError
from avmpi.store.files import explained

HEARTBEAT_S = 3.0
SILENCE_S = 20.0
_NAME = ".avmpi-lock"
_PATIENCE_S = 1.0


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The kernel's lock ends with its process. But some cluster file systems have none, or one that binds a single
    node. So the holder also writes its host and a count into the file, and others watch whether that changes."""
    path = folder / _NAME
    with explained(path):
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        if _held_elsewhere(path, descriptor):
            holder = path.read_text(errors="replace").split(" beat ")[0].strip() or "another process"
            raise InputError(f"{folder} is in use by {holder}. Wait for that run, stop it, or choose another folder.")
        released = threading.Event()

        def beat(count: int) -> None:
            with contextlib.suppress(OSError):  # a full disk gets its message from the next real write
                os.pwrite(
                    descriptor, f"process {os.getpid()} on {socket.gethostname()} beat {count}".ljust(320).encode(), 0
                )
                os.fsync(descriptor)

        def keep_beating() -> None:
            count = 0
            while not released.wait(HEARTBEAT_S):
                beat(count := count + 1)

        beat(0)
        heart = threading.Thread(target=keep_beating, daemon=True)
        heart.start()
        try:
            yield
        finally:
            released.set()
            heart.join()
            os.ftruncate(descriptor, 0)  # deleting the file would let two later runs lock two different files
    finally:
        os.close(descriptor)


def _held_elsewhere(path: Path, descriptor: int) -> bool:
    kernel_lock, give_up = True, time.monotonic() + _PATIENCE_S  # a run that was just killed may still be dying
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EWOULDBLOCK, errno.EACCES):
                kernel_lock = False
            elif time.monotonic() > give_up:
                return True
            else:
                time.sleep(0.05)
                continue
        break
    holder = path.read_bytes()
    if not holder or (kernel_lock and f" on {socket.gethostname()} beat ".encode() in holder):
        return False
    give_up = time.monotonic() + SILENCE_S
    while time.monotonic() < give_up:
        time.sleep(HEARTBEAT_S / 6)
        if (now := path.read_bytes()) != holder:
            return bool(now)
    return False
