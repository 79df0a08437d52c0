"""One writer for a run folder, on file systems with and without flock."""

import errno
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from ..storage.files import MOVED, WriteError

try:
    import fcntl
except ImportError:  # Windows
    fcntl = None  # type: ignore[assignment]

BEAT = 2.0  # seconds between a lease's renewals
# A lease that is watched for this long and not renewed is dead. The watcher's own clock times it, since nodes' differ.
PATIENCE = 20.0
_NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL}


class FolderLock:
    """An flock, which the system frees when its holder dies. Failing that, a lease that a thread keeps renewing."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.lease = folder, folder / ".lease"
        self.owner = folder / ".owner"  # not the locked file itself, whose lock some systems drop when it is read
        self._descriptor: int | None = None
        self._token = f"process {os.getpid()} on {socket.gethostname()} {uuid.uuid4().hex}"
        self._released = threading.Event()
        self._renewer: threading.Thread | None = None

    def acquire(self) -> None:
        if not self._flock():
            self._take_lease()

    def check(self) -> None:
        """Raise unless the folder is still ours. It may have been moved, or its paused holder taken for dead."""
        if self._descriptor is None and self._renewer is None:
            return
        held = self._read(self.lease if self._descriptor is None else self.owner)
        if held is None or (self._descriptor is not None and held != self._token):
            raise WriteError(f"The run is no longer in {self.folder}, so it has stopped. {MOVED}")
        if not held.startswith(self._token):
            raise WriteError(f"Another process has taken over the run in {self.folder}, so this one has stopped.")

    def release(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                if self._read(self.owner) == self._token:
                    self.owner.unlink()
            with suppress(OSError):
                fcntl.flock(self._descriptor, fcntl.LOCK_UN)  # closing is not enough if a fork has a copy
            os.close(self._descriptor)
            self._descriptor = None
        if self._renewer is not None:
            self._released.set()
            self._renewer.join()
            if self._holds_lease():
                self.lease.unlink(missing_ok=True)
            self._renewer = None

    def _flock(self) -> bool:
        if fcntl is None:
            return False
        descriptor = os.open(self.folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(descriptor)
            if error.errno in _NO_FLOCK:
                return False
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise self._busy("Another process") from None
            raise
        self._descriptor = descriptor
        self.owner.write_text(self._token)
        return True

    def _take_lease(self) -> None:
        if (seen := self._read(self.lease)) is not None:
            deadline = time.monotonic() + PATIENCE
            while (now := self._read(self.lease)) == seen and time.monotonic() < deadline:
                time.sleep(BEAT / 4)
            if now not in (None, seen):
                raise self._busy(f"Another process ({seen.rsplit(' ', 2)[0]})")
            self.lease.unlink(missing_ok=True)
        try:
            with self.lease.open("x") as file:
                file.write(f"{self._token} 0")
        except FileExistsError:
            raise self._busy("Another process") from None
        self._renewer = threading.Thread(target=self._renew, daemon=True)
        self._renewer.start()

    def _renew(self) -> None:
        beats = 0
        while not self._released.wait(BEAT):
            beats += 1
            # The content changes, and not just the file's time, which a network file system may cache for a minute.
            with suppress(OSError), self.lease.open("r+") as file:
                if not file.read().startswith(self._token):
                    return
                file.seek(0)
                file.write(f"{self._token} {beats}")

    def _holds_lease(self) -> bool:
        return (self._read(self.lease) or "").startswith(self._token)

    def _read(self, path: Path) -> str | None:
        try:
            return path.read_text(errors="replace")
        except FileNotFoundError:
            return None

    def _busy(self, who: str) -> InputError:
        return InputError(f"{who} is writing the run in {self.folder}. Stop it, or use another folder.")
