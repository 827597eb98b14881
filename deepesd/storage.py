"""Writing that survives a kill: atomic files and folders, locks that die with their process, and hashes."""

import errno
import fcntl
import hashlib
import json
import os
import shutil
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from deepesd.errors import WorkError

if TYPE_CHECKING:
    import numpy as np

_SCRATCH = ".part-"
_HOST = hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]
_FOREIGN_GRACE = 3600  # seconds; some cluster file systems keep locks per node, so ours cannot see theirs
_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524}
_NO_SPACE = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}


def packaged(name: str) -> Path:
    """A data folder: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    shipped = package / "_data" / name
    return shipped if shipped.is_dir() else package.parent / name


def digest(*parts: Any) -> str:
    """A short stable hash of JSON-like values and arrays."""

    def plain(value: Any) -> Any:
        if getattr(value, "ndim", 0):
            return [value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
        return value.item() if hasattr(value, "item") else str(value)

    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=plain).encode()).hexdigest()[:32]


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for a lock and hold it. Where the file system has none, atomic writes still keep files whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    while True:
        if file := _lock_file(path):
            break
    with file:
        try:
            yield
        finally:
            path.unlink(missing_ok=True)


def _lock_file(path: Path) -> IO[str] | None:
    """Open a file and wait for its lock. None if another process removed it meanwhile, which NFS tells by ESTALE."""
    try:
        with ExitStack() as stack:
            file = stack.enter_context(path.open("a"))
            _flock(file.fileno(), fcntl.LOCK_EX)
            if _is_at(file.fileno(), path):
                stack.pop_all()
                return file
    except OSError as error:
        if error.errno != errno.ESTALE:
            raise
    return None


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except OSError:
        return False


def _flock(descriptor: int, operation: int) -> bool:
    try:
        fcntl.flock(descriptor, operation)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return False
    return True


@contextmanager
def scratch(parent: Path) -> Iterator[Path]:
    """A temporary folder that `sweep` leaves alone for as long as this process lives."""
    while True:
        folder = parent / f"{_SCRATCH}{_HOST}-{uuid.uuid4().hex[:12]}"
        with needing_space(parent):
            folder.mkdir(parents=True)
        with suppress(FileNotFoundError):  # another run swept it in the instant before we held it
            if lock := _lock_file(folder / "lock"):
                break
    finished = threading.Event()
    threading.Thread(target=_keep_fresh, args=(folder, finished), daemon=True).start()
    try:
        with lock, needing_space(parent):
            yield folder
    finally:
        finished.set()
        _remove(folder)


def _remove(folder: Path) -> None:
    """NFS and FUSE hide a file that is deleted while open, and keep it in its folder until just after it is closed."""
    for pause in (0, 0.01, 0.1):
        time.sleep(pause)
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return


def _keep_fresh(folder: Path, finished: threading.Event) -> None:
    """Shows other nodes that the folder is in use."""
    while not finished.wait(_FOREIGN_GRACE / 6):
        with suppress(OSError):
            os.utime(folder)


def sweep(root: Path) -> None:
    """Remove what killed processes left under `root`."""
    for parent, folders, _ in os.walk(root):
        if any(name.startswith(_SCRATCH) for name in folders):
            folders[:] = [name for name in folders if not name.startswith(_SCRATCH)]
            sweep_folder(Path(parent))


def sweep_folder(parent: Path) -> None:
    """Do so in one folder alone, which may be a user's own."""
    for folder in parent.glob(f"{_SCRATCH}{'[0-9a-f]' * len(_HOST)}-*"):
        with suppress(OSError):  # held by a live process, or just finished
            _remove_if_abandoned(folder)


def _remove_if_abandoned(folder: Path) -> None:
    if not any(folder.iterdir()):
        folder.rmdir()  # if a process has only just made it, that makes another
        return
    is_old = time.time() - max(path.stat().st_mtime for path in [folder, *folder.iterdir()]) > _FOREIGN_GRACE
    if _HOST not in folder.name and not is_old:
        return
    with (folder / "lock").open("a") as lock:
        if not _flock(lock.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB) and not is_old:
            return
        (folder / "lock").unlink()  # for the same reason, while we hold it
    _remove(folder)


@contextmanager
def needing_space(path: Path) -> Iterator[None]:
    """Name the path when a disk, a quota or a limit on the size of files is reached."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_SPACE:
            raise
        way_out = "Raise the limit on file sizes (`ulimit -f`)" if error.errno == errno.EFBIG else "Free some"
        raise WorkError(f"no space to write {path}: {error.strerror}. {way_out} and run again") from error


def mapped(path: Path, shape: tuple[int, ...]) -> "np.ndarray":
    """Make a float32 array in a file. Its space is reserved, since a full disk would later kill us with SIGBUS."""
    import numpy as np

    with needing_space(path):
        array = np.lib.format.open_memmap(path, "w+", np.float32, shape)
        with path.open("r+b") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):  # ZFS cannot reserve
                    raise
    return array


@contextmanager
def atomic(path: Path, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary path to write a file or a folder at; it takes the final name only when whole."""
    with scratch(path.parent) as folder, needing_space(path):
        part = folder / "part"
        try:
            yield part
        except (OSError, RuntimeError):
            _require_room(part)  # HDF5 reports a full disk as a bare "HDF error"
            raise
        if durable:
            for written in part.iterdir() if part.is_dir() else [part]:
                _flush(written)
        if part.is_dir() and path.exists():
            path.rename(folder / "replaced")
        part.replace(path)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _require_room(part: Path) -> None:
    """Raise the system's own error if a failed file cannot grow. The free space would not show a quota."""
    with (part / "room" if part.is_dir() else part).open("ab") as file:
        file.write(os.urandom(2**20))  # some file systems store zeros for free


def write_text(path: Path, text: str) -> None:
    """Write atomically, and leave the file untouched if it already says the same."""
    with suppress(OSError):
        if path.read_bytes() == text.encode():
            return
    with atomic(path) as part:
        part.write_bytes(text.encode())


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False) + "\n")
