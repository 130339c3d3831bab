"""A webhook's receiver on loopback, and made-up changes of state for it."""

import json
import threading
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

SECRET = "hush-7f3a"


def change(series, state, previous="ok", detail="Why."):
    since = "2026-03-01T15:00:02.118Z"
    return {
        "v": 1,
        "id": uuid.uuid4().hex,
        "series": series,
        "state": state,
        "previous": previous,
        "since": since,
        "detail": detail,
    }


@contextmanager
def receiving():
    """`answer` gives the status for each change, or None to keep silent. `taken` has those answered with 200."""
    receiver = SimpleNamespace(answer=lambda change: 200, requests=[], taken=[])
    closing = threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            status = receiver.answer(body)
            receiver.requests.append(SimpleNamespace(path=self.path, headers=self.headers, body=body))
            if status is None:
                closing.wait()
                return
            if status == 200:
                receiver.taken.append(body)
            self.send_response(status, f"About {self.path}")
            self.send_header("Location", self.path)
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        receiver.url = f"http://me:{SECRET}@127.0.0.1:{server.server_port}/hooks/{SECRET}?token={SECRET}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield receiver
        finally:
            closing.set()
            server.shutdown()
