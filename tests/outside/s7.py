"""python-snap7 as a controller (`server PORT`) or as its client (`client PORT`), on loopback."""

import random
import signal
import sys

import snap7  # type: ignore[import-not-found]

HOST = "127.0.0.1"
BLOCK = 1
SIZE = 4096


def first_contents() -> bytearray:
    """What the data block holds before anything is written."""
    return bytearray(random.Random(0).randbytes(SIZE))


def serve(port: int) -> None:
    """Offers one data block until a signal comes."""
    server = snap7.server.Server(log=False)
    server.register_area(snap7.SrvArea.DB, BLOCK, first_contents())
    server.start_to(HOST, port)
    print("ready", flush=True)
    signal.pause()


def call(port: int) -> None:
    """Reads and changes the block over several connections, and checks it against a copy."""
    copy, chance = first_contents(), random.Random(1)
    for _ in range(4):
        client = snap7.Client().connect(HOST, 0, 2, port)
        for _ in range(25):
            if client.db_read(BLOCK, 0, SIZE) != copy:
                sys.exit("the block is not what was written")
            start = chance.randrange(SIZE - 200)
            data = bytearray(chance.randbytes(chance.randint(1, 200)))
            client.db_write(BLOCK, start, data)
            copy[start : start + len(data)] = data
        client.disconnect()
    print("verified")


if __name__ == "__main__":
    {"server": serve, "client": call}[sys.argv[1]](int(sys.argv[2]))
