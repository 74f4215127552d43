"""Reading back what W&B wrote offline."""

import json
import struct

import wandb
from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER = 32768, 7
WHOLE, LAST = 1, 4


def records(path):
    """The file is a LevelDB log: blocks of chunks, each with a checksum, a length and a type."""
    content, position, pending = path.read_bytes(), HEADER, b""
    while position + HEADER <= len(content):
        if BLOCK - position % BLOCK < HEADER:
            position += BLOCK - position % BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", content, position)
        pending += content[position + HEADER : position + HEADER + length]
        position += HEADER + length
        if kind in (WHOLE, LAST):
            yield Record.FromString(pending)
            pending = b""


def values(items):
    return {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items}


def offline_runs(folder):
    """Each run's name, group, config, history rows, artifacts and folder of files."""
    # W&B's service writes the file, and has finished only once it has exited.
    wandb.teardown()
    found = []
    for path in sorted(folder.glob("wandb/offline-run-*/*.wandb")):
        logged = list(records(path))
        run = next(record.run for record in logged if record.HasField("run"))
        found.append(
            {
                "name": run.display_name,
                "group": run.run_group,
                "config": values(run.config.update),
                "history": [values(record.history.item) for record in logged if record.HasField("history")],
                "artifacts": [record.artifact for record in logged if record.HasField("artifact")],
                "files": path.parent / "files",
            }
        )
    return found
