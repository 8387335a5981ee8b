"""An S3 server of the tests' own, with one bucket."""

import socket
import subprocess
import sys
from contextlib import contextmanager

from support import wait_until

# Nothing may look for keys or a region at a cloud's metadata address.
NO_LOOK_UPS = {"AWS_EC2_METADATA_DISABLED": "true", "AWS_DEFAULT_REGION": "us-east-1"}
SECRET = "s3cret-key"
SERVER = """
import sys, threading, urllib.request
from moto.server import ThreadedMotoServer

host, port = sys.argv[1], int(sys.argv[2])
ThreadedMotoServer(host, port, verbose=False).start()
direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
direct.open(urllib.request.Request(f"http://{host}:{port}/bucket", method="PUT"))
open(sys.argv[3], "w").close()
threading.Event().wait()
"""


def uri_at(host, port, name):
    return f"s3://me:{SECRET}@bucket/{name}?endpoint_override={host}:{port}&scheme=http&region=us-east-1"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def s3_server(ready):
    """Yields its port on loopback. `ready` is a file for it to make."""
    port = free_port()
    command = [sys.executable, "-c", SERVER, "127.0.0.1", str(port), ready]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            wait_until(ready.exists, "the S3 server is up")
            yield port
        finally:
            server.kill()
