"""Each kind of bad message is dropped and counted, and changes no decision."""

import struct
import zlib

import numpy as np
import pytest
from helpers import FIRE, graph_scenario, random_batch
from simulated_teams import compiler_for, simulate

import hcjax
from hcjax.core.trees import take
from hcjax.teams.processes import wire
from hcjax.teams.processes.briefings import Tally, Timing
from hcjax.teams.processes.roster import make_roster
from hcjax.teams.processes.wire import Header, Kind
from hcjax.teams.processes.world_side import TeamsPolicy
from hcjax.teams.processes.zenoh_transport import zenoh_config

HEADER = Header(Kind.EXCHANGE, 3, 2**64 - 1, 7, 9, 1, 2)
ARRAYS = [np.array([[1.5, -np.inf]], np.float32), np.array(-3), np.zeros((0, 2))]


def sealed(body):
    return body + struct.pack("<I", zlib.crc32(body))


def test_the_bytes_of_version_1():
    header = b"hcjx" + struct.pack("<HBBQQIii", 1, 3, 3, 2**64 - 1, 7, 9, 1, 2)
    arrays = struct.pack("<HHIIff HHi HHII", 0, 2, 1, 2, 1.5, -np.inf, 1, 0, -3, 0, 2, 0, 2)
    assert wire.encode(HEADER, ARRAYS) == sealed(header + arrays)
    found, read = wire.decode(sealed(header + arrays))
    assert found == HEADER and [x.tolist() for x in read] == [x.tolist() for x in ARRAYS]


def test_damage_with_a_good_checksum_is_read_or_rejected_but_never_crashes():
    random, body, outcomes = np.random.default_rng(0), wire.encode(HEADER, ARRAYS)[:-4], set()
    for _ in range(3000):
        damaged = np.frombuffer(body, np.uint8)[: random.integers(2 * len(body))].copy()
        places = random.integers(max(len(damaged), 1), size=min(len(damaged), 2))
        damaged[places] = random.choice([0, 1, 127, 255], len(places))
        try:
            outcomes.add(len(wire.decode(sealed(damaged.tobytes()))[1]))
        except wire.Rejected as rejection:
            outcomes.add(rejection.reason)
    assert {3, "malformed", "mismatched"} <= outcomes


def with_header(**changes):
    return lambda header, arrays: wire.encode(header._replace(**changes), arrays)


def with_array(place, change):
    return lambda header, arrays: wire.encode(
        header, [change(x) if at == place else x for at, x in enumerate(arrays)]
    )


BAD_EXCHANGES = {
    "text": ("malformed", lambda *_: b'{"move": "all"}'),
    "empty": ("malformed", lambda *_: b""),
    "cut short": ("malformed", lambda *parts: wire.encode(*parts)[:-9]),
    "not a number": ("malformed", with_array(0, lambda x: x * np.nan)),
    "too few numbers": ("malformed", with_array(0, lambda x: x[1:])),
    "no such exchange": ("malformed", with_header(exchange=200)),
    "a decision": ("malformed", with_header(kind=Kind.DECISION)),
    "too many numbers": ("oversized", with_array(0, lambda x: np.tile(x, 2))),
    "huge": ("oversized", with_array(0, lambda x: np.zeros(2**20))),
    "last step's": ("stale", lambda h, x: wire.encode(h._replace(step=h.step - 2), x)),
    "twice": ("repeated", wire.encode),
    "from no team": ("stranger", with_header(sender=99)),
    "from itself": ("stranger", lambda h, x: wire.encode(h._replace(sender=h.receiver), x)),
    "for another": ("stranger", with_header(receiver=99)),
    "a team's farewell": ("stranger", with_header(kind=Kind.STOP)),
    "another policy's": ("mismatched", with_header(setup=1)),
    "version 2": ("mismatched", lambda *x: sealed(b"hcjx\2\0" + wire.encode(*x)[6:-4])),
}
BAD_BRIEFINGS = {
    "no site": ("malformed", lambda header, arrays: wire.encode(header, arrays[:6])),
    "no room": ("malformed", with_array(0, lambda x: x * [1, 0, 1, 1])),
    "vast room": ("malformed", with_array(0, lambda x: x + np.array([0, 2**30, 0, 0]))),
    "no deadline": ("malformed", with_array(1, lambda x: np.where(np.arange(8) == 6, np.inf, x))),
    "an unknown link": ("stranger", with_array(2, lambda x: np.where(np.arange(8) == 7, 99, x))),
    "no speed": ("malformed", with_array(4, np.zeros_like)),
    "a site of other rank": ("malformed", with_array(6, lambda x: x[None])),
}


@pytest.mark.parametrize("name", [*BAD_EXCHANGES, *BAD_BRIEFINGS])
def test_a_bad_message_is_dropped_and_counted(name):
    kind = Kind.EXCHANGE if name in BAD_EXCHANGES else Kind.BRIEFING
    reason, spoil = (BAD_EXCHANGES | BAD_BRIEFINGS)[name]
    network, teams = simulate("gnn-paper", FIRE, 7)
    instance, extras = take(random_batch(), 0), []
    usual = teams.decide(instance)

    def fate(sender, receiver, message, now):
        header, arrays = wire.decode(message)
        if header.kind == kind and not extras:
            extras.append(spoil(header, arrays))
            return [(0.0005, extras[0]), (0.001, message)]
        return [(0.001, message)]

    network.fate = fate
    np.testing.assert_array_equal(teams.decide(instance), usual)
    total = Tally.total(teams.tallies)
    assert {why: count for why, count in total.rejected.items() if count} == {reason: 1}
    assert not total.missed


def test_the_world_names_a_team_that_is_silent_or_set_up_otherwise():
    instance = take(random_batch(), 0)
    network, teams = simulate("gnn-paper", FIRE, 7)
    network.kill(1)
    with pytest.raises(hcjax.InputError, match="'t1' had not answered"):
        teams.decide(instance)
    network, teams = simulate("gnn-paper", FIRE, 7)
    site = instance.teams.site | {"mass": np.ones((8, 2))}
    with pytest.raises(hcjax.InputError, match="'t0' cannot use its briefing"):
        teams.decide(instance.replace(teams=instance.teams.replace(site=site)))
    network, teams = simulate("gnn-paper", FIRE, 7)
    other = compiler_for("gnn-horizon", FIRE).program
    with pytest.raises(hcjax.InputError, match="'t0' has another policy"):
        TeamsPolicy("other", teams._roster, other, network, Timing()).decide(instance)


ROSTER = make_roster([graph_scenario(3, [(0, 1)])])._replace(names=("a", "a=b", "c, d"))


def test_addresses():
    given = ["a=b=tls/[::1]:7447#so_sndbuf=1", "c, d=robot-3.lab:80"]
    assert ROSTER.with_defaults(ROSTER.addresses(given)) == {
        0: "tcp/127.0.0.1:17448",
        1: "tls/[::1]:7447#so_sndbuf=1",
        2: "tcp/robot-3.lab:80",
    }


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (["e=host:1"], "no team 'e'"),
        (["a=host"], "TEAM=HOST:PORT"),
        (["a"], "TEAM=HOST:PORT"),
        (["a=host:70000"], "TEAM=HOST:PORT"),
        (["a=host:1", "a=host:2"], "one address"),
        (["a=host:1", "c, d=tcp/host:1"], "one address"),
    ],
)
def test_a_bad_address_is_explained(given, cause):
    with pytest.raises(hcjax.InputError, match=cause):
        ROSTER.addresses(given)


def test_a_users_configuration_is_kept_and_its_gaps_never_open_the_network(tmp_path):
    file = tmp_path / "zenoh.json5"
    file.write_text(
        '{connect: {endpoints: ["tcp/127.0.0.1:9"]}, transport: {link: {tx: {lease: 7}}}}'
    )
    for path, dialled in ((None, "2"), (str(file), "9")):
        config = zenoh_config(["tcp/127.0.0.1:1"], ["tcp/127.0.0.1:2"], path)
        assert config.get_json("listen/endpoints") == '["tcp/127.0.0.1:1"]'
        assert config.get_json("connect/endpoints") == f'["tcp/127.0.0.1:{dialled}"]'
        for kind in ("multicast", "gossip"):
            assert config.get_json(f"scouting/{kind}/enabled") == "false"
    assert config.get_json("transport/link/tx/lease") == "7"
    assert zenoh_config([], []).get_json("listen/endpoints") == "[]"
    (other := tmp_path / "zenoh.yaml").write_text("mode: client", encoding="utf-16")
    assert zenoh_config([], [], str(other)).get_json("mode") == '"client"'
    file.write_text("{listen: 3")
    with pytest.raises(hcjax.InputError, match=r"zenoh\.json5: Zenoh cannot use it"):
        zenoh_config([], [], str(file))


def test_a_setting_that_equals_zenohs_default_is_kept_and_a_null_is_a_gap(tmp_path):
    file = tmp_path / "zenoh.json5"
    file.write_text("""// As people write it.
        {transport: {shared_memory: {enabled: true,}, link: {rx: {max_message_size: 0x40000000}}},
         'connect': {endpoints: []}, scouting: {multicast: {enabled: null}}, metadata: {a: 1}}""")
    config = zenoh_config([], ["tcp/127.0.0.1:2"], str(file))
    wanted = {
        "transport/shared_memory/enabled": "true",
        "transport/link/rx/max_message_size": str(2**30),
        "connect/endpoints": "[]",
        "listen/endpoints": "[]",
        "scouting/multicast/enabled": "false",
        "metadata": '{"a":1}',
    }
    assert {key: config.get_json(key) for key in wanted} == wanted


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run --drop=0.2", "needs --team_processes"),
        ("run --team_processes --drop=1.5", "from 0 to 1"),
        ("run --team_processes --drop=nan", "from 0 to 1"),
        ("run --team_processes --delay=-1", "from 0 to"),
        ("run --team_processes --policy=greedy", "gnn-horizon or gnn-paper"),
        ("run --team_processes --policy=gnn-paper,gnn-refined", "gnn-horizon or gnn-paper"),
        ("run --team_processes --zenoh_config=none.json", "no such file"),
        ("team", "--name"),
        ("team --name=rigde", "'ridge'"),
        ("team --name=ridge --policy=exact", "gnn-horizon or gnn-paper"),
    ],
)
def test_bad_flags_are_refused_before_anything_starts(hcjax_cli, words, cause):
    status, out, errors = hcjax_cli(*words.split(), "example:ridge")
    assert (status, out) == (2, "") and cause in errors and "Waiting" not in errors
