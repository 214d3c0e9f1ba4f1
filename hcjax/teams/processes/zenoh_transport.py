"""Carries messages over Zenoh, peer to peer, to the addresses that it is given and no others."""

import contextlib
import json
import os
import queue
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml

from hcjax.core.errors import InputError, how_to_install
from hcjax.io.decoding import read_text
from hcjax.teams.processes.wire import LARGEST_MESSAGE, WORLD

# Left to itself, Zenoh listens on every interface and looks for peers by multicast.
_SETTINGS = {
    "mode": "peer",
    "scouting/multicast/enabled": False,
    "scouting/gossip/enabled": False,
    "scouting/delay": 0,
    "transport/shared_memory/enabled": False,
    "transport/link/rx/max_message_size": 2 * LARGEST_MESSAGE,
    # In microseconds. A sender waits this long for a peer that takes nothing, and then hangs up.
    "transport/link/tx/queue/congestion_control/block/wait_before_close": 2_000_000,
    "connect/retry": {"period_init_ms": 100, "period_max_ms": 500, "period_increase_factor": 1.5},
}
_MOST_WAITING = 2**14
# Hanging up on a hung peer blocks a thread for ten seconds. By default, every link shares that one.
_THREADS = "(net: (worker_threads: 4), acc: (worker_threads: 4))"


def require_zenoh() -> Any:
    os.environ.setdefault("ZENOH_RUNTIME", _THREADS)
    try:
        import zenoh
    except ImportError:
        raise InputError(f"Team processes need eclipse-zenoh: {how_to_install('teams')}.") from None
    return zenoh


def zenoh_config(listen: Sequence[str], connect: Sequence[str], file: str | None = None) -> Any:
    """Returns a configuration. What a user's `file` sets is kept, and the rest is filled in."""
    zenoh = require_zenoh()
    try:
        text = "{}" if file is None else _as_json5(Path(file))
        config, given = zenoh.Config.from_json5(text), _parse_json5(text)
        ours = {**_SETTINGS, "listen/endpoints": listen, "connect/endpoints": connect}
        for key, value in ours.items():
            if not _is_set(given, key):
                config.insert_json5(key, json.dumps(value))
    except (zenoh.ZError, yaml.YAMLError) as error:
        raise InputError(f"{file or 'An address'}: Zenoh cannot use it. {_plain(error)}") from None
    return config


class ZenohTransport:
    """Carries messages by Zenoh. Each party subscribes to its key, and publishes to its peers'."""

    def __init__(self, session: Any, identity: int, peers: Iterable[int]) -> None:
        self._waiting: queue.Queue[bytes] = queue.Queue(_MOST_WAITING)
        self._subscriber = session.declare_subscriber(_key(identity), self._take)
        # By default Zenoh drops a message that has waited a millisecond for room.
        wait = require_zenoh().CongestionControl.BLOCK
        self._publishers = {
            peer: session.declare_publisher(_key(peer), congestion_control=wait, express=True)
            for peer in peers
        }

    def send(self, peer: int, message: bytes) -> None:
        self._publishers[peer].put(message)

    def receive(self, seconds: float) -> bytes | None:
        try:
            return self._waiting.get(timeout=max(seconds, 0))
        except queue.Empty:
            return None

    def reaches(self, peer: int) -> bool:
        return self._publishers[peer].matching_status.matching

    def now(self) -> float:
        return time.monotonic()

    def _take(self, sample: Any) -> None:
        with contextlib.suppress(queue.Full):
            self._waiting.put_nowait(sample.payload.to_bytes())


@contextlib.contextmanager
def open_transport(config: Any, identity: int, peers: Iterable[int]) -> Iterator[ZenohTransport]:
    zenoh = require_zenoh()
    try:
        session = zenoh.open(config)
    except zenoh.ZError as error:
        raise InputError(f"Zenoh could not start. {_plain(error)}") from None
    try:
        yield ZenohTransport(session, identity, peers)
    finally:
        # It times out if a peer has hung with messages unread, which must not cost a run's results.
        with contextlib.suppress(zenoh.ZError):
            session.close()


def _as_json5(path: Path) -> str:
    text = read_text(path)
    is_yaml = path.suffix.lower() in (".yaml", ".yml")
    return json.dumps(yaml.safe_load(text), default=str) if is_yaml else text


def _parse_json5(text: str) -> Any:
    """Borrows Zenoh's parser, by way of the one setting that may hold anything."""
    scratch = require_zenoh().Config()
    scratch.insert_json5("metadata", text)
    return json.loads(scratch.get_json("metadata"))


def _is_set(given: Any, key: str) -> bool:
    """A null sets nothing: Zenoh would read it as its own default."""
    for part in key.split("/"):
        given = given.get(part) if isinstance(given, dict) else None
    return given is not None


def _key(party: int) -> str:
    return "hcjax/world" if party == WORLD else f"hcjax/team/{party}"


def _plain(error: Exception) -> str:
    """Drops the places in Zenoh's source."""
    return re.sub(r" at /\S+\.rs:\d+\.?", "", str(error))[:500]
