"""Reading a table that a test spells out."""

from exframe.data.tables import read_table


def read(folder, text, name="obs.csv", columns=None, require=(), unique=None, **reading):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_table(folder / name, columns=columns, require=require, unique=unique, reading=reading)


def times(frame):
    return frame["time"].dt.strftime("%Y-%m-%d %H:%M").tolist()
