"""Ranks as forked copies of the test's process, which spares each the import of torch. They meet on loopback."""

import multiprocessing
import os
import socket
import sys

LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


def on_ranks(work, variables=lambda rank: {"LOCAL_RANK": str(rank)}, count=2):
    """Run `work()` in `count` processes, and return their exit statuses; None for one that hangs."""
    shared = LOOPBACK | {"MASTER_PORT": free_port()}

    def as_rank(rank):
        os.environ.update(shared | variables(rank))
        work()

    processes = [multiprocessing.get_context("fork").Process(target=as_rank, args=[rank]) for rank in range(count)]
    for process in processes:
        process.start()
    for process in processes:
        process.join(400)
    statuses = [process.exitcode for process in processes]
    for process in processes:
        process.kill()
    return statuses
