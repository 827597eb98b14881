"""Loopback servers: HTTP that can fail, ignore ranges, ask for a token or act as a proxy or a bucket; and OPeNDAP."""

import io
import json
import re
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit


class Handler(SimpleHTTPRequestHandler):
    @property
    def fault(self):
        """What goes wrong in this answer: `503`, `stall`, `cut`, or `closed`, which is cut and states no length."""
        return self.server.faults.get(self.number) if self.command == "GET" else None

    def send_header(self, keyword, value):
        if keyword != "Content-Length" or self.fault != "closed":
            super().send_header(keyword, value)

    def copyfile(self, source, outputfile):
        body = source.read()
        outputfile.write(body[: len(body) * 3 // 4] if self.fault else body)
        if self.fault == "stall":
            self.rfile.read()  # until the client gives up

    def answer(self, body, status=200):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return io.BytesIO(body)

    def send_head(self):
        self.server.requests += 1
        self.number = self.server.requests
        self.server.seen.append((self.path, self.headers))
        self.path = re.sub(r"^http://[^/]+", "", self.path)  # asked as a proxy, it answers from its own folder
        if self.server.requests <= self.server.failures or self.fault == "503":
            return self.send_error(503)
        if self.server.token not in unquote(self.path) + self.headers.get("Authorization", ""):
            return self.send_error(403)
        if self.path.startswith("/esg-search/"):
            return self.answer(self.server.search(self.path))
        if self.server.datasets is not None:
            return self.opendap()
        if self.path.startswith(("/storage/v1/b/", "/download/storage/v1/b/")) and (answer := self.google_bucket()):
            return answer
        file = Path(self.translate_path(self.path))
        if "list-type" in (query := parse_qs(urlsplit(self.path).query)):
            return self.list_bucket(file, query.get("prefix", [""])[0])
        if not file.exists() or (file.is_dir() and "amz-sdk-request" in self.headers):
            return self.send_error(self.server.absent)
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if not (wanted and self.server.ranges and file.is_file()):
            return super().send_head()
        return self.answer(file.read_bytes()[int(wanted[1]) : int(wanted[2]) + 1], 206)

    def opendap(self):
        from pydap.handlers.lib import BaseHandler
        from pydap.model import BaseType, DatasetType
        from webob import Request

        dataset = self.server.datasets.get(urlsplit(self.path).path.rpartition(".")[0])
        if dataset is None:
            return self.send_error(404)
        served = DatasetType("data", attributes={"NC_GLOBAL": dict(dataset.attrs)} if dataset.attrs else {})
        for name, variable in dataset.variables.items():
            served[name] = BaseType(name, variable.values, dims=variable.dims, attributes=dict(variable.attrs))
        return self.answer(Request.blank(self.path).get_response(BaseHandler(served)).body)

    def google_bucket(self):
        """Describe an object as Google's JSON API does. For its content, turn the path into that of the file."""
        bucket, _, key = urlsplit(self.path).path.partition("/b/")[2].partition("/o")
        file = Path(self.directory, bucket + unquote(key))
        if "alt=media" in self.path or not file.is_file():
            self.path = f"/{bucket}{key}" if file.is_file() else "/none"
            return None
        times = dict.fromkeys(("updated", "timeCreated"), "2026-01-01T00:00:00.000Z")
        described = {"kind": "storage#object", "name": unquote(key)[1:], "size": str(file.stat().st_size), **times}
        return self.answer(json.dumps(described).encode())

    def list_bucket(self, bucket, prefix):
        """As S3 answers, without folders or pages."""
        files = {str(path.relative_to(bucket)): path.stat() for path in bucket.rglob("*") if path.is_file()}
        entries = [
            f"<Contents><Key>{key}</Key><Size>{status.st_size}</Size><ETag>{status.st_mtime_ns}</ETag></Contents>"
            for key, status in sorted(files.items())
            if key.startswith(prefix)
        ]
        body = f"<ListBucketResult><KeyCount>{len(entries)}</KeyCount>{''.join(entries)}</ListBucketResult>".encode()
        return self.answer(body)

    def log_message(self, *args):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128

    def handle_error(self, *args):  # a client may hang up once it has the first bytes
        pass


@contextmanager
def _running(server):
    with server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def serving(folder, datasets=None):
    server = Server(("127.0.0.1", 0), partial(Handler, directory=folder))
    server.requests, server.failures, server.ranges = 0, 0, True
    server.token, server.absent, server.seen = "", 404, []
    server.faults, server.datasets = {}, datasets
    return _running(server)


def serving_opendap(datasets):
    """Undecoded datasets by their paths. They are served from memory, since the netCDF library is not thread-safe."""
    return serving("/none", datasets)
