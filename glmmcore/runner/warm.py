"""A process that does a run's imports once, and forks for each script that runs on this machine.

Most steps take less time than importing pandas. So a script hands itself over, with its streams, folder and
environment, and waits for its exit status. Where nobody takes it, it runs as it would have.
"""

import atexit
import gc
import importlib
import json
import os
import runpy
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from glmmcore.parallel import THREAD_VARIABLES

ADDRESS = "GLMMCORE_WARM"
# In the order that a run needs them. Scripts are taken between one and the next.
MODULES = (
    "glmmcore.runner.steps",
    "glmmcore.abundance.prepare.gather",
    "glmmcore.abundance.pipeline",
    "glmmcore.simulation.replicates",
    "glmmcore.abundance.stability",
    "llvmlite.binding",
    "glmmcore.report.figures.folder",
    "matplotlib.backends.backend_pdf",
    "matplotlib.backends.backend_svg",
    "fontTools.subset",
    "glmmcore.report.page.abundance",
    "glmmcore.report.export.workbook",
)


def start() -> None:
    """For as long as this process lives. Forking is safe on Linux only."""
    if sys.platform != "linux":
        return
    with suppress(OSError), socket.socket(socket.AF_UNIX) as listener:
        folder = tempfile.mkdtemp(prefix="glmmcore-")  # which no other user can enter
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        listener.bind(address := f"{folder}/warm")
        listener.listen(1024)
        server = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve({listener.fileno()})"],
            stdin=subprocess.PIPE,  # it closes when this process ends, however that comes
            env=os.environ | dict.fromkeys(THREAD_VARIABLES, "1"),
            pass_fds=[listener.fileno()],
        )
        atexit.register(server.terminate)
        os.environ[ADDRESS] = address


def decline() -> None:
    """A cluster's job must do its work where the scheduler put it."""
    os.environ.pop(ADDRESS, None)


def hand_over() -> None:
    """It returns only if this process must run the script itself."""
    if not (address := os.environ.pop(ADDRESS, None)):
        return
    request = [sys.executable, sys.argv[0], str(Path.cwd()), dict(os.environ)]
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.connect(address)
            socket.send_fds(connection, [b"."], [1, 2])
            connection.sendall(json.dumps(request).encode() + b"\n")
            if not connection.recv(1):
                return
        except OSError:
            return
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        if not (status := connection.recv(1)):
            print("ERROR: This step was killed, perhaps for want of memory.", file=sys.stderr, flush=True)
        os._exit(status[0] if status else 1)


def serve(descriptor: int) -> None:
    listener, waiting = socket.socket(fileno=descriptor), list(MODULES)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # a child tells its own status
    gc.disable()
    importlib.import_module("snakemake.script")
    while True:
        if waiting:
            with suppress(Exception):  # the script that needs it will say what is wrong
                importlib.import_module(waiting.pop(0))
        while ready := select.select([listener, sys.stdin], [], [], 0 if waiting else None)[0]:
            if sys.stdin in ready:
                return
            with listener.accept()[0] as connection:
                gc.freeze()
                if not os.fork():
                    listener.close()
                    _run(connection)


def _run(connection: socket.socket) -> NoReturn:
    import fcntl

    try:
        streams = socket.recv_fds(connection, 1, 2)[1]
        python, script, folder, environment = json.loads(connection.makefile("rb").readline())
        if python != sys.executable:  # the rule has an environment of its own
            os._exit(0)
        for own, given in enumerate(streams, 1):
            os.dup2(given, own)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        gc.enable()
        # If the script's own process is killed, the connection closes, and SIGIO then ends this one.
        fcntl.fcntl(connection, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(connection, fcntl.F_SETFL, os.O_ASYNC)
        connection.sendall(b".")
        try:
            runpy.run_path(script, run_name="__main__")
            status = 0
        except SystemExit as stop:
            status = int(bool(stop.code))
            if isinstance(stop.code, str):
                print(stop.code, file=sys.stderr)
        sys.stdout.flush()
        connection.sendall(bytes([status]))
    finally:
        os._exit(0)
