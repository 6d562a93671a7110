"""Serves the page on the loopback interface, to a browser that knows the token."""

import json
import secrets
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from urllib.parse import parse_qs, urlsplit

from torchtomo.errors import InputError
from torchtomo.review.session import Review

_STATIC = {
    "": "text/html",
    "review.css": "text/css",
    "review.js": "text/javascript",
    "plot.js": "text/javascript",
}
_LARGEST_REQUEST = 50_000_000
_TOKEN_BYTES = 24


class Server(ThreadingHTTPServer):
    """A `port` of zero takes any that is free."""

    def __init__(self, review: Review, port: int = 0) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.review = review
        self.token = secrets.token_urlsafe(_TOKEN_BYTES)
        self.lock = threading.Lock()

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.server_port}/{self.token}/"


class _Handler(BaseHTTPRequestHandler):
    server: Server

    def log_message(self, format: str, *args: object) -> None:
        """Say nothing: each request's line holds the token."""

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header(
            "Content-Security-Policy", "default-src 'self'; img-src data:; frame-ancestors 'none'"
        )
        self.send_header("Referrer-Policy", "no-referrer")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)

    def _answer(self, name: str, query: dict[str, list[str]]) -> object:
        review = self.server.review
        if (self.command, name) == ("GET", "survey"):
            return review.survey()
        if (self.command, name) == ("GET", "samples"):
            band = None
            if "low" in query or "high" in query:
                band = float(query.get("low", ["0"])[0]), float(query.get("high", ["inf"])[0])
            return review.samples(int(query["gather"][0]), band)
        if (self.command, name) == ("POST", "corrections"):
            if not 0 < (length := int(self.headers.get("Content-Length", "0"))) <= _LARGEST_REQUEST:
                raise InputError("the request is empty or too large")
            return review.save(json.loads(self.rfile.read(length)))
        return None

    def do_GET(self) -> None:
        address = urlsplit(self.path)
        token, _, name = address.path.removeprefix("/").partition("/")
        # Checking the host keeps out a web page that has pointed its own name at this machine.
        is_local = self.headers.get("Host", "").split(":")[0] in ("127.0.0.1", "localhost")
        if not (is_local and secrets.compare_digest(token.encode(), self.server.token.encode())):
            return self._send(
                HTTPStatus.FORBIDDEN, "text/plain", b"Open the address that torchtomo printed."
            )
        if self.command == "GET" and name in _STATIC:
            page = files("torchtomo.review") / "static" / (name or "index.html")
            return self._send(HTTPStatus.OK, _STATIC[name], page.read_bytes())
        try:
            with self.server.lock:
                answer = self._answer(name, parse_qs(address.query))
        except (ValueError, KeyError, OSError) as error:
            return self._send(
                HTTPStatus.BAD_REQUEST, "text/plain", str(error).encode(errors="replace")
            )
        if answer is None:
            return self._send(HTTPStatus.NOT_FOUND, "text/plain", b"Not found.")
        return self._send(HTTPStatus.OK, "application/json", json.dumps(answer).encode())

    do_POST = do_GET
