"""Carries messages over Zenoh, peer to peer, to the addresses that it is given and no others."""

import contextlib
import json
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
    "connect/retry": {"period_init_ms": 100, "period_max_ms": 500, "period_increase_factor": 1.5},
}
_MOST_WAITING = 2**14


def require_zenoh() -> Any:
    try:
        import zenoh
    except ImportError:
        raise InputError(f"Team processes need eclipse-zenoh: {how_to_install('teams')}.") from None
    return zenoh


def zenoh_config(listen: Sequence[str], connect: Sequence[str], file: str | None = None) -> Any:
    """Returns a configuration. What a user's `file` sets is kept, and the rest is filled in."""
    zenoh = require_zenoh()
    blank = zenoh.Config()
    try:
        config = zenoh.Config.from_json5("{}" if file is None else _as_json5(Path(file)))
        ours = {**_SETTINGS, "listen/endpoints": listen, "connect/endpoints": connect}
        for key, value in ours.items():
            if config.get_json(key) == blank.get_json(key):
                config.insert_json5(key, json.dumps(value))
    except (zenoh.ZError, yaml.YAMLError) as error:
        raise InputError(f"{file or 'An address'}: Zenoh cannot use it. {_plain(error)}") from None
    return config


class ZenohTransport:
    """A `Transport`. Each party subscribes to its own key, and publishes to its peers'."""

    def __init__(self, session: Any, identity: int, peers: Iterable[int]) -> None:
        self._waiting: queue.Queue[bytes] = queue.Queue(_MOST_WAITING)
        self._subscriber = session.declare_subscriber(_key(identity), self._take)
        self._publishers = {
            peer: session.declare_publisher(_key(peer), express=True) for peer in peers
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
    with session:
        yield ZenohTransport(session, identity, peers)


def _as_json5(path: Path) -> str:
    text = read_text(path)
    is_yaml = path.suffix.lower() in (".yaml", ".yml")
    return json.dumps(yaml.safe_load(text), default=str) if is_yaml else text


def _key(party: int) -> str:
    return "hcjax/world" if party == WORLD else f"hcjax/team/{party}"


def _plain(error: Exception) -> str:
    """Drops the places in Zenoh's source."""
    return re.sub(r" at /\S+\.rs:\d+\.?", "", str(error))[:500]
