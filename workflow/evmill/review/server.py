"""Serves the review page to this machine's browser, and to nobody else.

Any web page can send requests to loopback. So every path starts with a secret token, `Host` must be ours (against DNS
rebinding), and so must `Origin` wherever a browser sends one.
"""

import json
import secrets
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlsplit

from pydantic import ValidationError

from evmill.errors import DISK_FULL, EvmillError, is_disk_full
from evmill.review.api import ReviewApi
from evmill.review.edits import Edit

_MOST_BODY_BYTES = 1 << 21
"""A request with a larger body is refused unread. An edit with a long followed path is far smaller."""
_PAGE_FILES = {file.name: file for file in files("evmill.review").joinpath("page").iterdir()}
_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class _Content(NamedTuple):
    """The body of a response, and its media type."""

    body: bytes
    media_type: str


class ReviewServer(ThreadingHTTPServer):
    """Listens on loopback, at `port` or any free one. `url` is the address to open, with its token."""

    def __init__(self, api: ReviewApi, port: int = 0) -> None:
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise EvmillError(f"Port {port} cannot be used ({error.strerror}). Choose another with --port.") from None

        self.api = api
        self.lock = threading.Lock()
        """Each request has a thread of its own, and holds this while it uses `api`."""
        self.token = secrets.token_urlsafe(24)
        self.hosts = {f"{name}:{self.server_port}" for name in ("127.0.0.1", "localhost")}
        self.url = f"http://127.0.0.1:{self.server_port}/{self.token}/"

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # a browser drops the pictures that it has stepped past
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    """Answers one request."""

    server: ReviewServer
    timeout = 30  # seconds, after which a silent connection gives its thread back
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        self._answer()

    def do_POST(self) -> None:
        self._answer()

    def log_message(self, format: str, *args: Any) -> None:
        """Says nothing, since every path holds the token."""

    def _answer(self) -> None:
        """Checks who asks, and sends what was asked for, or an error as JSON."""
        address = urlsplit(self.path)
        token, slash, route = address.path.removeprefix("/").partition("/")
        if not slash or not self._is_from_our_page(token):
            self._refuse(HTTPStatus.FORBIDDEN, "Open the address that `evmill review open` printed.")
            return

        try:
            self._serve(route or "index.html", dict(parse_qsl(address.query)))
        except EvmillError as error:
            self._refuse(HTTPStatus.CONFLICT, str(error))
        except (ValidationError, ValueError):
            self._refuse(HTTPStatus.BAD_REQUEST, "The request is malformed.")
        except ConnectionError:
            raise
        except OSError as error:
            self._refuse(HTTPStatus.INTERNAL_SERVER_ERROR, DISK_FULL if is_disk_full(error) else f"Failed: {error}")

    def _is_from_our_page(self, token: str) -> bool:
        """Tells whether a request has our host, our origin or none, and the secret token."""
        host = self.headers.get("Host")
        if host not in self.server.hosts:
            return False
        if self.headers.get("Origin") not in (None, f"http://{host}"):
            return False
        return secrets.compare_digest(token.encode(), self.server.token.encode())

    def _serve(self, route: str, query: dict[str, str]) -> None:
        """Sends a route's content. An edit is read before the lock is taken, so a slow sender holds nobody up."""
        edit = self._read_edit() if self.command == "POST" else None
        with self.server.lock:
            content = self._content(route, query, edit)
            if content is None:
                self._refuse(HTTPStatus.NOT_FOUND, "There is no such page.")
                return
        self._send(HTTPStatus.OK, content)

    def _content(self, route: str, query: dict[str, str], edit: Edit | None) -> _Content | None:
        """Gives a file of the page or an answer of the API, or None if there is no such route."""
        api = self.server.api
        name = query.get("sequence", "")
        match self.command, route:
            case "GET", file if file in _PAGE_FILES:
                return _page_file(file)
            case "GET", "revision":
                return _json(api.revision(name))
            case "GET", "picture":
                frame = int(query.get("frame", ""))
                return _Content(api.picture(name, frame, query.get("kind", "")), "image/jpeg")
            case "GET", "overview":
                return _json(api.overview())
            case "GET", "sequence":
                return _json(api.sequence(name))
            case "GET", "frame":
                frame = int(query.get("frame", ""))
                return _json(api.frame(name, frame))
            case "POST", "edit" if edit:
                return _json(api.edit(name, edit))
        return None

    def _read_edit(self) -> Edit:
        """Reads the request's body, and raises a `ValueError` unless it is an edit as JSON."""
        length = int(self.headers.get("Content-Length", ""))
        if self.headers.get_content_type() != "application/json" or not 0 < length <= _MOST_BODY_BYTES:
            raise ValueError("not a small piece of JSON")
        return Edit.model_validate_json(self.rfile.read(length))

    def _refuse(self, status: HTTPStatus, message: str) -> None:
        self._send(status, _json({"error": message}))

    def _send(self, status: HTTPStatus, content: _Content) -> None:
        headers = _HEADERS | {"Content-Type": content.media_type, "Content-Length": str(len(content.body))}
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content.body)


def _page_file(name: str) -> _Content:
    suffix = name.rpartition(".")[2]
    return _Content(_PAGE_FILES[name].read_bytes(), f"{_MEDIA_TYPES[suffix]}; charset=utf-8")


def _json(answer: dict[str, Any]) -> _Content:
    return _Content(json.dumps(answer).encode(), "application/json")
