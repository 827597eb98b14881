"""Download files from their replicas. A file takes its name only once its checksum is right."""

import hashlib
import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path

from deepesd.errors import WorkError
from deepesd.progress import tracking
from deepesd.read import remote
from deepesd.storage import locked, needing_space
from deepesd.workflows.fetch.esgf import RemoteFile

_AT_ONCE = 4  # ESGF's nodes limit the connections of one client
_BLOCK = 2**16


def download_all(files: Mapping[Path, RemoteFile]) -> dict[Path, str]:
    """Download each file to its path, and return why some could not be. Threads suffice, since they only wait."""
    stop = threading.Event()
    megabytes = sum(file.size for file in files.values()) // 10**6
    with tracking(f"downloading {len(files)} files, in MB") as report, ThreadPoolExecutor(_AT_ONCE) as pool:
        futures = {path: pool.submit(_download, file, path, stop) for path, file in files.items()}
        try:
            while wait(futures.values(), timeout=1).not_done:
                report(sum(map(_bytes_at_hand, files)) // 10**6, megabytes, "")
        finally:
            stop.set()
    return {path: failure for path, future in futures.items() if (failure := future.result())}


def _partial_of(path: Path) -> Path:
    """It is hidden, so that no scan takes it."""
    return path.with_name(f".{path.name}.partial")


def _bytes_at_hand(path: Path) -> int:
    for candidate in (_partial_of(path), path):
        try:
            return candidate.stat().st_size
        except FileNotFoundError:
            continue
    return 0


def _download(file: RemoteFile, path: Path, stop: threading.Event) -> str:
    """Try each replica in turn, and say why none served."""
    if stop.is_set():
        return "it was stopped"
    if file.checksum_type not in hashlib.algorithms_available:
        return f"its checksum is of the unknown kind {file.checksum_type!r}"
    part, reasons = _partial_of(path), []
    with locked(part.with_suffix(".lock")):
        if path.exists():  # another run has just fetched it
            return ""
        for url in file.urls:
            try:
                remote.retried(url, partial(_transfer, url, file, part, stop))
            except WorkError as error:
                return str(error)
            except (remote.NoAnswerError, FileNotFoundError) as error:
                reasons.append(f"{remote.shown(url)}: {error}")
            else:
                part.replace(path)
                return ""
    return "; ".join(reasons) or "no node offers it over HTTP"


def _transfer(url: str, file: RemoteFile, part: Path, stop: threading.Event) -> None:
    """Add the rest of the file to what an earlier try left."""
    import requests

    held = part.stat().st_size if part.exists() else 0
    if held < file.size:
        headers = {"Range": f"bytes={held}-{file.size - 1}"} if held else {}
        with requests.get(url, headers=headers, stream=True, timeout=remote.TIMEOUT) as answer:
            answer.raise_for_status()
            with needing_space(part), part.open("ab" if answer.status_code == 206 else "wb") as output:
                for block in answer.iter_content(_BLOCK):
                    if stop.is_set():
                        raise WorkError("it was stopped")
                    output.write(block)
                    if output.tell() > file.size:
                        break
    if (size := part.stat().st_size) < file.size:
        raise OSError(f"an answer of {size:,} of {file.size:,} bytes")
    with part.open("rb") as content:
        is_right = hashlib.file_digest(content, file.checksum_type).hexdigest() == file.checksum
    if not is_right:
        part.unlink()
        # What was held may have been the damaged part. Otherwise this replica is, and another try would not mend it.
        raise OSError("a wrong checksum") if held else remote.NoAnswerError("its checksum is wrong")
