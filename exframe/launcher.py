"""Starting this program again for each further device, and seeing to it that all the processes end together.

Lightning's launcher kills them all as soon as one exits with any status but 0, also after an orderly stop, and leaves
the others running if the first is killed.
"""

import atexit
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import NoReturn

TERMINATED = 128 + signal.SIGTERM
# How long the other processes get to end by themselves once one has ended.
_GRACE_SECONDS = 20
_PARENT = "EXFRAME_FIRST_PROCESS"


def start(devices: int) -> None:
    """Make this the first of `devices` processes on its machine, unless something has started them all."""
    if "LOCAL_RANK" in os.environ:
        if (parent := os.environ.pop(_PARENT, None)) and os.name == "posix":
            threading.Thread(target=_follow, args=[int(parent)], daemon=True).start()
        return
    with socket.create_server(("127.0.0.1", 0)) as probe:
        os.environ.setdefault("MASTER_PORT", str(probe.getsockname()[1]))
    os.environ["LOCAL_RANK"] = "0"
    environments = ({**os.environ, "LOCAL_RANK": str(rank), _PARENT: str(os.getpid())} for rank in range(1, devices))
    children = [subprocess.Popen([sys.executable, *sys.orig_argv[1:]], env=variables) for variables in environments]
    for child in children:
        threading.Thread(target=_watch, args=[child, children], daemon=True).start()
    if threading.current_thread() is threading.main_thread():
        first = os.getpid()
        signal.signal(signal.SIGTERM, lambda *_: _end(children if os.getpid() == first else [], TERMINATED))
    atexit.register(_await, children)


def _follow(parent: int) -> NoReturn:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(TERMINATED)


def _watch(child: subprocess.Popen[bytes], children: list[subprocess.Popen[bytes]]) -> None:
    if status := child.wait():
        time.sleep(_GRACE_SECONDS)
        _end(children, 128 - status if status < 0 else status)


def _await(children: list[subprocess.Popen[bytes]]) -> None:
    deadline = time.monotonic() + _GRACE_SECONDS
    for child in children:
        with suppress(subprocess.TimeoutExpired):
            child.wait(max(0, deadline - time.monotonic()))
    # This process may have failed only because that one was gone.
    if any(child.returncode == -signal.SIGTERM for child in children):
        _end(children, TERMINATED)
    for child in children:
        child.kill()


def _end(children: list[subprocess.Popen[bytes]], status: int) -> NoReturn:
    """Every file is moved into place whole, so nothing needs tidying."""
    for child in children:
        child.kill()
    with suppress(Exception):
        sys.stdout.flush()
    os._exit(status)
