"""Servers and clients on loopback, and MRD bytes written without the product's own writer."""

import contextlib
import socket
import struct
import subprocess
import sys
import threading

import numpy as np

from holdstill_gadgets.request import LiveSettings
from holdstill_gadgets.server import Limits, Server
from holdstill_gadgets.wire import Kind, Wire

CLOSE = struct.pack("<H", 4)
HOLDSTILL = [sys.executable, "-c", "from holdstill_cli.main import main; main()"]


def text(number, content):
    return struct.pack("<HI", number, len(content)) + content


def name(content):
    return struct.pack("<H1024s", 1, content)


def node(**properties):
    entries = "".join(f'<property name="{key}" value="{value}"/>' for key, value in properties.items())
    return text(2, f"<configuration>{entries}</configuration>".encode())


def header(raw):
    return text(3, raw.xml.encode())


def readouts(raw):
    scan = raw.scan()
    pairs = zip(scan.heads, scan.samples(np.arange(len(scan.heads))), strict=True)
    return b"".join(struct.pack("<H", 1008) + head.tobytes() + samples.tobytes() for head, samples in pairs)


def stream(raw, **properties):
    return node(**properties) + header(raw) + readouts(raw) + CLOSE


def answer(connection):
    """All messages before the close."""
    wire, messages = Wire(connection), []
    while (message := wire.read()).kind != Kind.CLOSE:
        messages.append(message)
    return messages


def talk(port, request, piece=1 << 30):
    with socket.create_connection(("127.0.0.1", port), 120) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for start in range(0, len(request), piece):
            connection.sendall(request[start : start + piece])
        connection.shutdown(socket.SHUT_WR)
        return answer(connection)


def pixels(messages, series):
    chosen = [each for each in messages if each.kind == Kind.IMAGE and each.head["image_series_index"] == series]
    return np.array([each.values[0, 0] for each in sorted(chosen, key=lambda each: each.head["slice"])])


@contextlib.contextmanager
def serving(connections=16, raw_bytes=10**9, idle_s=60, save=None, **settings):
    with Server(("127.0.0.1", 0), LiveSettings(**settings), Limits(connections, raw_bytes, idle_s), save) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.02,))
        thread.start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
            thread.join()


@contextlib.contextmanager
def serving_process(*options):
    with subprocess.Popen([*HOLDSTILL, "serve", "--port", "0", *options], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, int(process.stdout.readline().rpartition(":")[2])
        finally:
            process.kill()


@contextlib.contextmanager
def gadget():
    """Start the gadget as Gadgetron does; gives its process and the socket to it."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(120)
        command = [
            sys.executable,
            "-m",
            "gadgetron",
            str(listener.getsockname()[1]),
            "holdstill_gadgets",
            "correct_motion",
        ]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                with listener.accept()[0] as connection:
                    connection.settimeout(120)
                    yield process, connection
            finally:
                process.kill()
