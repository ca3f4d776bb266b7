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
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from pydantic import ValidationError

from evmill.errors import DISK_FULL, EvmillError, is_disk_full
from evmill.review.api import ReviewApi
from evmill.review.edits import Edit

_MOST_BODY_BYTES = 1 << 21
_PAGE = {file.name: file for file in files("evmill.review").joinpath("page").iterdir()}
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


class ReviewServer(ThreadingHTTPServer):
    def __init__(self, api: ReviewApi, port: int = 0) -> None:
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise EvmillError(f"Port {port} cannot be used ({error.strerror}). Choose another with --port.") from None
        self.api, self.lock = api, threading.Lock()
        self.token = secrets.token_urlsafe(24)
        self.hosts = {f"{name}:{self.server_port}" for name in ("127.0.0.1", "localhost")}
        self.url = f"http://127.0.0.1:{self.server_port}/{self.token}/"

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # a browser drops the pictures that it has stepped past
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: ReviewServer
    timeout = 30
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        self._answer()

    def do_POST(self) -> None:
        self._answer()

    def log_message(self, format: str, *args: Any) -> None:
        """Says nothing, since every path holds the token."""

    def _answer(self) -> None:
        address = urlsplit(self.path)
        token, slash, route = address.path.removeprefix("/").partition("/")
        host = self.headers.get("Host")
        is_ours = host in self.server.hosts and self.headers.get("Origin") in (None, f"http://{host}")
        if not is_ours or not slash or not secrets.compare_digest(token.encode(), self.server.token.encode()):
            self._refuse(HTTPStatus.FORBIDDEN, "Open the address that `evmill review open` printed.")
            return
        try:
            self._route(route or "index.html", dict(parse_qsl(address.query)))
        except EvmillError as error:
            self._refuse(HTTPStatus.CONFLICT, str(error))
        except (ValidationError, ValueError):
            self._refuse(HTTPStatus.BAD_REQUEST, "The request is malformed.")
        except ConnectionError:
            raise
        except OSError as error:
            self._refuse(HTTPStatus.INTERNAL_SERVER_ERROR, DISK_FULL if is_disk_full(error) else f"Failed: {error}")

    def _route(self, route: str, query: dict[str, str]) -> None:
        api, name = self.server.api, query.get("sequence", "")
        edit = self._edit() if self.command == "POST" else None
        with self.server.lock:
            match self.command, route:
                case "GET", file if file in _PAGE:
                    body, kind = _PAGE[file].read_bytes(), f"{_MEDIA_TYPES[file.rpartition('.')[2]]}; charset=utf-8"
                case "GET", "revision":
                    body, kind = _json(api.revision(name))
                case "GET", "picture":
                    body, kind = api.picture(name, int(query.get("frame", "")), query.get("kind", "")), "image/jpeg"
                case "GET", "overview":
                    body, kind = _json(api.overview())
                case "GET", "sequence":
                    body, kind = _json(api.sequence(name))
                case "GET", "frame":
                    body, kind = _json(api.frame(name, int(query.get("frame", ""))))
                case "POST", "edit" if edit:
                    body, kind = _json(api.edit(name, edit))
                case _:
                    self._refuse(HTTPStatus.NOT_FOUND, "There is no such page.")
                    return
        self._send(HTTPStatus.OK, body, kind)

    def _edit(self) -> Edit:
        length = int(self.headers.get("Content-Length", ""))
        if self.headers.get_content_type() != "application/json" or not 0 < length <= _MOST_BODY_BYTES:
            raise ValueError("not a small piece of JSON")
        return Edit.model_validate_json(self.rfile.read(length))

    def _refuse(self, status: HTTPStatus, message: str) -> None:
        self._send(status, *_json({"error": message}))

    def _send(self, status: HTTPStatus, body: bytes, kind: str) -> None:
        self.send_response(status)
        for name, value in (_HEADERS | {"Content-Type": kind, "Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)


def _json(content: dict[str, Any]) -> tuple[bytes, str]:
    return json.dumps(content).encode(), "application/json"
