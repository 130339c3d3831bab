import socket
import struct
import threading

from eci_stream.local.ports import HOST, free_port
from eci_stream.stream.endpoints import serve_endpoints
from eci_stream.stream.monitor import Monitor


def test_a_probe_that_hangs_up_leaves_no_traceback_in_the_log(capsys):
    monitor, port, handlers = Monitor(streaming=False, audit=None), free_port(), []
    asked, gone = threading.Event(), threading.Event()

    def answer_late():
        handlers.append(threading.current_thread())
        asked.set()
        gone.wait(60)

    monitor.why_unhealthy = answer_late
    with serve_endpoints(monitor, HOST, port):
        with socket.create_connection((HOST, port)) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))  # closing then resets
            probe.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
            assert asked.wait(60)
        gone.set()
        handlers[0].join(60)
    assert capsys.readouterr().err == ""
