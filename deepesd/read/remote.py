"""Files behind a URL, through fsspec, with a bounded number of tries and no secret in any message."""

import gc
import json
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING, Any, TypeVar
from urllib.parse import parse_qsl, urlsplit

from deepesd.errors import DeepESDError, InputError

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

T = TypeVar("T")
PAUSES = (0.2, 0.6, 1.8)  # seconds between tries
TIMEOUT = 60  # seconds of silence
_RESPITE = 30  # seconds for which a host that refused every try is not asked again
_down: dict[str, float] = {}
_LOGIN = r"(?<=://)[^/?\s]*@"
_CREDENTIAL = (
    r"(?i).*(token|sig|key|secret|passw|pwd|cred|auth|expires|session|jwt|policy).*|x-(amz|goog)-.*|s[a-z]|sk\w+"
)
# One set of options serves a catalog on a web server and its files in a bucket. These mean nothing to the former.
_NOT_FOR_HTTP = {
    *("anon", "key", "secret", "token", "profile", "project", "requester_pays", "endpoint_url", "region_name"),
    *("config_kwargs", "account_name", "account_key", "sas_token"),
}
_GOOGLE = ("gs", "gcs")
_OF_REFERENCES = {"remote_protocol", "remote_options", "target_protocol", "target_options"}


class NoAnswerError(Exception):
    """The server, or the package that speaks its protocol, is not there."""


class DeniedError(NoAnswerError):
    """The server answers, and refuses."""


class Url(str):
    """A URL whose text lacks the login and the query, which may be secret. Only requests use `whole`."""

    whole: str

    def __eq__(self, other: object) -> bool:
        return isinstance(other, str) and self.whole == whole(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.whole)


def is_remote(location: str) -> bool:
    return "://" in location


def is_http(location: str) -> bool:
    return location.startswith(("http://", "https://"))


def whole(location: str) -> str:
    return location.whole if isinstance(location, Url) else location


def split_query(location: str) -> tuple[str, str]:
    """The whole location up to its query, and the query. In a path or a bucket's key, `?` is no such mark."""
    if not re.search(r"(^|::)(https?|dap[24]|az|abfss?)://", location):
        return whole(location), ""
    base, _, query = whole(location).partition("?")
    return base, query


def shown(location: str) -> str:
    """The location as messages and attributes may show it. It can still be opened."""
    text = re.sub(_LOGIN, "", split_query(location)[0])
    if text == whole(location):
        return location
    url = Url(text)
    url.whole = whole(location)
    return url


def lasting(location: str) -> str:
    """The location for a fingerprint: with the part of its query that names the file, and no credential."""
    kept = [part for part in split_query(location)[1].split("&") if not re.fullmatch(_CREDENTIAL, part.split("=")[0])]
    return f"{shown(location)}?{'&'.join(kept)}" if any(kept) else f"{shown(location)}"


def extended(location: str, ending: str) -> str:
    """With `ending` added to its path, before the query."""
    base, query = split_query(location)
    return shown(f"{base.rstrip('/')}{ending}?{query}" if query else f"{base.rstrip('/')}{ending}")


def query_as_option(location: str, options: str) -> tuple[str, str]:
    """A folder's URL without its query, and options that add the query to each request for what is in it."""
    base, query = split_query(location)
    if not query or not is_http(location):
        return location, options
    return shown(base), json.dumps(json.loads(options or "{}") | {"params": parse_qsl(query, True)})


def without_secrets(message: str, options: str = "") -> str:
    """A library's message without the logins and queries of URLs, and without the texts among the options."""
    message = re.sub(r"\?[^\s'\"]+", "", re.sub(_LOGIN, "", message))
    for value in re.findall(r'[:\[,] ?("(?:[^"\\]|\\.){4,}")(?!:)', options):
        for word in json.loads(value).split():
            message = message.replace(word, "***")
    return message


def options_for(location: str, options: str) -> dict[str, Any]:
    """For fsspec: the user's options, over those of fsspec's configuration, over ours."""
    import aiohttp
    from fsspec.config import conf

    stated = json.loads(options or "{}")
    if "::" in location.partition("://")[0]:  # a chain takes its options by protocol
        return stated
    protocol = location.partition("://")[0]
    stated = {key: value for key, value in stated.items() if key not in _OF_REFERENCES}
    stated |= stated.pop(protocol, {})
    stated = {key: value for key, value in stated.items() if key not in ("http", "https", "s3", "gs", "gcs")}
    if protocol in _GOOGLE and "requests_timeout" not in conf.get(protocol, {}):  # gcsfs would wait for ever
        stated.setdefault("requests_timeout", aiohttp.ClientTimeout(sock_connect=TIMEOUT, sock_read=TIMEOUT))
    if not is_http(location):
        return stated

    client: dict[str, Any] = {"trust_env": True}  # proxy variables and ~/.netrc
    for layer in (conf.get("http", {}), conf.get("https", {}), stated):
        client |= layer.get("client_kwargs", {})
    if isinstance(seconds := client.get("timeout", TIMEOUT), int | float):
        client["timeout"] = aiohttp.ClientTimeout(sock_connect=seconds, sock_read=seconds)
    stated["client_kwargs"] = {key: value for key, value in client.items() if key not in _NOT_FOR_HTTP}
    return {key: value for key, value in stated.items() if key not in _NOT_FOR_HTTP}


def retried(location: str, action: Callable[[], T], options: str = "") -> T:
    """No error of a library is chained to ours, since it may show the whole URL."""
    if not is_remote(location):
        return action()
    host = urlsplit(shown(location)).netloc
    if time.monotonic() < _down.get(host, 0):
        raise NoAnswerError(f"{host} does not answer")
    for pause in (*PAUSES, None):
        try:
            return action()
        except (DeepESDError, NoAnswerError):
            raise
        except Exception as error:  # every fsspec back end has errors of its own
            # fsspec reports any failed HTTP request as a missing file, with the real error as the cause.
            cause = error.__cause__ or error
            said = without_secrets(str(cause) or type(cause).__name__, options)
            if final := _final(error, location, said):
                raise final from None
            if pause is None:
                if isinstance(getattr(cause, "os_error", cause), ConnectionRefusedError | TimeoutError):
                    _down[host] = time.monotonic() + _RESPITE
                raise NoAnswerError(f"{len(PAUSES) + 1} tries failed, the last with {said}") from None
            time.sleep(pause)
    raise AssertionError


def _final(error: Exception, location: str, said: str) -> Exception | None:
    """Our error for a failure that another try would not mend."""
    cause = error.__cause__ or error
    status = _status(cause)
    if isinstance(error, ImportError):
        return NoAnswerError(str(error))
    if status in (404, 410) or isinstance(cause, FileNotFoundError):
        return FileNotFoundError(f"{shown(location)} does not exist")
    if isinstance(error, FileNotFoundError) and hasattr(cause, "response"):  # a bucket has no such key
        return FileNotFoundError(f"{shown(location)} does not exist")
    if status in (401, 403, 407) or isinstance(error, PermissionError) or "Credentials" in type(cause).__name__:
        way_out = "Give credentials with `storage_options`"
        if not is_http(location):
            anonymous = "token: anon" if location.startswith(_GOOGLE) else "anon: true"
            way_out += f", or `storage_options: {{{anonymous}}}` for a public bucket"
        return DeniedError(f"access is denied ({f'HTTP {status}' if status else said}). {way_out}")
    if status in (400, 405):
        return DeniedError(f"the server refuses the request (HTTP {status})")
    if isinstance(cause, TypeError) or "Protocol not known" in said:
        return InputError(f"{shown(location)} cannot be opened ({said}): check the URL and `storage_options`")
    return None


def _status(error: BaseException) -> int | None:
    """Find the HTTP status in an error of aiohttp, requests or gcsfs."""
    if str(error).startswith("Forbidden"):  # all that gcsfs says of it
        return 403
    if type(error).__module__.startswith("gcsfs"):
        return getattr(error, "code", None)
    return getattr(error, "status", None) or getattr(getattr(error, "response", None), "status_code", None)


def ask(location: str, options: str, question: Callable[["AbstractFileSystem", str], T]) -> T:
    """Put a question to the location's file system."""
    import fsspec

    def asked() -> T:
        system, path = fsspec.url_to_fs(whole(location), **options_for(location, options))
        system.invalidate_cache()  # fsspec would keep a listing for as long as the process lives
        return question(system, path)

    return retried(location, asked, options)


def read_bytes(location: str, options: str = "") -> bytes:
    return ask(location, options, lambda system, path: system.cat_file(path))


def first_bytes(location: str, options: str, count: int) -> bytes:
    def read(system: "AbstractFileSystem", path: str) -> bytes:
        with system.open(path, block_size=0 if is_http(location) else count) as stream:
            return stream.read(count)

    return ask(location, options, read)


def is_pattern(location: str) -> bool:
    return "*" in split_query(location)[0]


def glob(pattern: str, options: str = "") -> list[str]:
    """Each match keeps the pattern's query, which may hold the token for all of them."""
    base, query = split_query(pattern)
    options = query_as_option(pattern, options)[1]

    def matches(system: "AbstractFileSystem", path: str) -> list[str]:
        if found := system.glob(path):
            return [system.unstrip_protocol(match) for match in found]
        if is_http(base):  # a refusal also looks like no match
            system.info(base.partition("*")[0].rpartition("/")[0] + "/")
        return []

    return [f"{match}?{query}" if query else match for match in ask(base, options, matches)]


def is_seekable_hdf5(location: str, options: str) -> bool:
    def check(system: "AbstractFileSystem", path: str) -> bool:
        with system.open(path, block_size=16, cache_type="none") as file:
            try:
                file.seek(1)
                return bool(file.read(3) == b"HDF")
            except ValueError:  # the server ignores ranges
                return False

    return ask(location, options, check)


def by_ranges(location: str, options: str) -> IO[bytes]:
    """Open a file whose blocks are fetched as they are read. HDF5 would take what a short block lacks for zeros."""
    file = ask(location, options, lambda system, path: system.open(path, block_size=2**20, cache_type="blockcache"))
    fetch = file.cache.fetcher

    def fetch_whole(start: int, end: int) -> bytes:
        with garbage_left_alone():
            block = fetch(start, end)
        _require_size(len(block), max(min(end, file.size) - start, 0))
        return block

    file.cache.fetcher = lambda start, end: retried(location, lambda: fetch_whole(start, end), options)
    return file


@contextmanager
def garbage_left_alone() -> Iterator[None]:
    """While h5py holds its lock and waits for fsspec's thread, that thread would hang if it freed an h5py object."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


def _require_size(received: int, expected: int | None) -> None:
    if expected is not None and received < expected:
        raise OSError(f"an answer of {received:,} of {expected:,} bytes")


@contextmanager
def downloaded(location: str, options: str) -> Iterator[str]:
    """The path of a local copy."""
    with tempfile.NamedTemporaryFile(prefix="deepesd-") as copy:

        def download(system: "AbstractFileSystem", path: str) -> None:
            copy.seek(0)
            with system.open(path, block_size=0 if is_http(location) else None) as stream:
                shutil.copyfileobj(stream, copy, 2**22)
            copy.truncate()
            _require_size(copy.tell(), system.info(path)["size"])

        ask(location, options, download)
        yield copy.name
