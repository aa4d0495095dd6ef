"""Real servers on loopback: a web server that can misbehave, and the part of WebHDFS in use."""

import gzip
import json
import shutil
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit


@dataclass
class Page:
    body: object
    """Bytes, or a function that makes them anew for each request."""
    framing: str = "length"
    """`ranges`, `length`, `chunks`, `gzip` in chunks, or `close`: the end of the connection."""
    headers: dict = field(default_factory=dict)
    drops: list = field(default_factory=list)
    """For each coming GET, whether the connection is dropped half way."""
    statuses: list = field(default_factory=list)
    """What the coming requests get in place of the page."""


class _Server(ThreadingHTTPServer):
    def __init__(self, handler):
        super().__init__(("127.0.0.1", 0), handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.pages, self.failing_reads = {}, 0

    def put(self, target, *arguments, **options):
        """Serve a `Page`, and give its URL."""
        self.pages[target] = Page(*arguments, **options)
        return self.url + target


@contextmanager
def serving(handler):
    with _Server(handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def handle(self):
        with suppress(ConnectionError):  # a client may want only the headers
            self.handle_one_request()

    def log_message(self, *arguments):
        pass

    def answer(self, status, body=b"", headers=None):
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} if headers is None else headers).items():
            self.send_header(name, str(value))
        self.send_header("Connection", "close")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


class WebHandler(_Handler):
    def do_GET(self):
        pages = self.server.pages
        page = pages.get(self.path) or pages.get(self.path.partition("?")[0])
        if page is None or page.statuses:
            return self.answer(page.statuses.pop(0) if page else 404)
        body = page.body() if callable(page.body) else page.body
        status, headers = 200, dict(page.headers)
        if page.framing == "ranges" and "Range" in self.headers:
            first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            status, headers["Content-Range"] = 206, f"bytes {first}-{last}/{len(body)}"
            body = body[first : last + 1]
        if page.framing == "gzip":
            body, headers["Content-Encoding"] = gzip.compress(body, 1), "gzip"
        if page.framing in ("chunks", "gzip"):
            chunks = [*(body[at : at + 4096] for at in range(0, len(body), 4096)), b""]
            body = b"".join(b"%x\r\n%s\r\n" % (len(chunk), chunk) for chunk in chunks)
            headers["Transfer-Encoding"] = "chunked"
        elif page.framing != "close":
            headers["Content-Length"] = len(body)
        if self.command == "GET" and page.drops and page.drops.pop(0):
            body = body[: body.rfind(b"\n", 0, len(body) // 2) + 1]  # no row shows the cut
        return self.answer(status, body, headers)

    do_HEAD = do_GET


class WebHdfsHandler(_Handler):
    """As in HDFS, a rename onto a file is answered with `false`, and with the status 200."""

    def do_GET(self):
        url = urlsplit(self.path)
        self.query = dict(parse_qsl(url.query))
        self.data = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        path = self.server.root / unquote(url.path).removeprefix("/webhdfs/v1").lstrip("/")
        if self.query["op"] in ("CREATE", "APPEND", "OPEN") and "node" not in self.query:
            location = f"http://127.0.0.1:{self.server.server_port}{self.path}&node=1"
            return self.answer(307, b"", {"Location": location, "Content-Length": 0})
        if self.query["op"] == "OPEN" and self.server.failing_reads:
            self.server.failing_reads -= 1
            return self.answer(500, b"the data node is down\n")
        try:
            result = getattr(self, self.query["op"].lower())(path)
        except (FileNotFoundError, NotADirectoryError):
            failure = {"exception": "FileNotFoundException", "message": "No such file"}
            return self.answer(404, json.dumps({"RemoteException": failure}).encode())
        return self.answer(200, result if type(result) is bytes else json.dumps(result).encode())

    do_PUT = do_POST = do_DELETE = do_GET

    def getfilestatus(self, path):
        stat, kind = path.stat(), "DIRECTORY" if path.is_dir() else "FILE"
        time = stat.st_mtime_ns // 10**6
        return {"FileStatus": {"type": kind, "length": stat.st_size, "modificationTime": time}}

    def liststatus(self, path):
        found = [
            self.getfilestatus(p)["FileStatus"] | {"pathSuffix": p.name} for p in path.iterdir()
        ]
        return {"FileStatuses": {"FileStatus": found}}

    def open(self, path):
        return path.read_bytes()[int(self.query["offset"]) :][: int(self.query["length"])]

    def create(self, path):
        self.mkdirs(path.parent)
        path.write_bytes(self.data)

    def append(self, path):
        path.write_bytes(path.read_bytes() + self.data)

    def mkdirs(self, path):
        path.mkdir(parents=True, exist_ok=True)

    def rename(self, path):
        destination = self.server.root / self.query["destination"].lstrip("/")
        return {
            "boolean": path.exists() and not destination.exists() and bool(path.rename(destination))
        }

    def delete(self, path):
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
