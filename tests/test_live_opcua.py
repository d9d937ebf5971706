"""`recede live` against `recede serve` in another process. The tests wait for events, and time nothing."""

import asyncio
import logging
import runpy
import socket
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

pytest.importorskip("asyncua")

from asyncua import ua
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from live_processes import PLC, Site

import recede as rc
from recede.live import certificates, run_live
from recede.live.config import POLICIES, Tag, read_config
from recede.live.device import Channel
from recede.live.nodes import Node, check_numbering, judge
from recede.live.opcua import OpcUa


@pytest.fixture
def site(tmp_path):
    yield (site := Site(tmp_path))
    site.close()


def connect(site, *changes, write=True):
    names = runpy.run_path(str(site.folder / "plant.py"))
    return OpcUa(read_config(site.tags(*changes, name="other.toml"), names["mpc"], names["estimator"]), write)


def next_row(site, live, condition, start=None):
    start = len(site.rows()) if start is None else start
    return live.until(lambda: next(filter(condition, site.rows()[start:]), None))


def in_control(row):
    return row["loop.written"] and not row["loop.failures"]


def resume(site, live, condition=lambda row: True):
    """Switches to automatic as an operator would, however often a busy machine makes the loop give up."""

    def reached(row):
        return in_control(row) and condition(row)

    while not reached(next_row(site, live, lambda row: reached(row) or row["automatic"] == 0)):
        site.set("automatic", True)


def settles(site, live, setpoint):
    site.set("setpoint.x", setpoint)
    resume(site, live, lambda row: abs(row["x"] - setpoint) < 0.1)


def check_record(site, by_operator=()):
    """Every sample shown is in the log, and every input that the server got was safe."""
    rows = site.rows()
    with pytest.warns(UserWarning, match="missing"):
        log = rc.read_log(site.folder / "tags.csv")
    assert log.time.tolist() == [row["time"] for row in rows]
    lines = [line.split() for command in site.commands for line in command.output.splitlines()]
    shown = {float(words[0]) for words in lines if "applied" in words and words[0].isdigit()}
    assert shown and shown <= set(log.time)
    sent = site.written("u")
    assert all(0 <= value <= 10 for value in sent)
    assert {row["u"] for row in rows if row["loop.written"]} <= set(sent)
    starts = {4.0, *by_operator}  # a server starts at 4
    for before, value in zip([4.0, *sent], sent, strict=False):
        assert value in starts or min(abs(value - each) for each in (before, 4.0)) <= 0.5 + 1e-9


def test_bad_readings_refused_writes_an_operator_and_an_overrun(site):
    site.serve()
    live = site.start("live", "plant.py", site.tags(), "--write")
    settles(site, live, 7.0)

    for fault, reason in (("bad.x", "BadSensorFailure"), ("stale.x", "older than 2 s")):
        start = len(live.output)
        site.set(fault, True)
        live.says(rf"x is missing \({reason}\)", start)
        row = next_row(site, live, lambda row: np.isfinite(row["estimate.x"]))
        assert np.isnan(row["x"]) and 4 < row["estimate.x"] < 10
        site.set(fault, False)
        resume(site, live)

    start = len(live.output)
    site.set("refuse.u", True)
    site.set("setpoint.x", 9.0)
    live.says(r"refused ns=2;s=u \(BadUserAccessDenied\)", start)
    row = next_row(site, live, lambda row: np.isfinite(row["u"]))
    assert row["u"] == site.get("u") and not row["loop.written"]
    site.set("refuse.u", False)
    resume(site, live)

    site.set("automatic", False)
    next_row(site, live, lambda row: row["automatic"] == 0)
    site.set("u", 2.0)
    for _ in range(3):
        next_row(site, live, lambda row: row["u"] == 2.0)
    count = len(site.written("u"))
    assert site.written("u")[-1] == 2.0
    resume(site, live)
    assert site.written("u")[count] == pytest.approx(2.5)

    start, count = len(live.output), len(site.rows())
    (site.folder / "stall").touch()
    next_row(site, live, lambda row: row["loop.failures"] >= 10, count)
    beat = site.get("heartbeat")
    live.says("handed back", start)
    next_row(site, live, lambda row: row["automatic"] == 0)
    assert "fallback. The solve is late." in live.output[start:] and site.get("heartbeat") == beat
    (site.folder / "stall").unlink()
    resume(site, live)
    settles(site, live, 8.0)
    assert site.get("heartbeat") > beat

    live.process.terminate()
    assert sys.platform == "win32" or (live.process.wait() == 0 and site.get("automatic") is False)
    assert "BadUserAccessDenied" in (site.folder / "tags.events.txt").read_text()
    check_record(site, by_operator=[2.0])


def test_a_restart_of_the_server_and_a_kill_of_the_controller(site):
    server = site.serve()
    live = site.start("live", "plant.py", site.tags(), "--write")
    settles(site, live, 9.0)

    server.kill()
    live.says("disconnected", 0)
    count = len(site.written("u"))
    with socket.socket() as holder:  # keeps the port from being given to another test
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", site.port))
        site.serve()
    resume(site, live)
    assert abs(site.written("u")[count] - 4.0) <= 0.5 + 1e-9
    settles(site, live, 8.0)

    live.kill()
    before = site.rows()
    learnt = [row["estimate.gain"] for row in before if np.isfinite(row["estimate.gain"])][-1]
    assert learnt > 1.1  # the prior is 1
    site.set("bad.x", True)  # so that only the checkpoint can tell the gain
    live = site.start("live", "plant.py", "tags.toml", "--write")
    row = next_row(site, live, lambda row: np.isfinite(row["estimate.gain"]))
    assert row["estimate.gain"] == pytest.approx(learnt, abs=0.05) and "Resuming at time" in live.output
    site.set("bad.x", False)
    resume(site, live)
    live.kill()
    np.testing.assert_equal(site.rows()[: len(before)], before)
    check_record(site)


def test_nothing_is_written_without_the_flag_or_with_wrong_tags(site):
    server = site.serve("--watchdog", 3)
    wrong = {
        ("s=x", "s=y"): "x: the server has no variable ns=2;s=y",
        ('u = "ns=2;s=u"', 'u = "i=2267"'): "u: i=2267 may not be written",
        ('"ns=2;s=x"', '"i=2261"'): "x: i=2261 is of type String",
        ("ns=2;s=x", "nsu=urn:other;s=x"): "no namespace urn:other",
        ("ns=2;s=x", "nsu=urn:recede:plant;s=u"): "x and u both have the node",
    }
    for change, message in wrong.items():
        with pytest.raises(ValueError, match=message), connect(site, change):
            pass
    with connect(site, ("ns=2;s=u", "nsu=urn:recede:plant;s=u"), write=False) as device:
        assert device.read()["u"] == 4.0
        with pytest.raises(PermissionError):
            device.write({"u": 5.0})
    live = site.start("live", "plant.py", site.tags())
    live.says(r"advising +applied u = 4  advice u = \d", 0)
    live.kill()
    assert server.output.endswith("Stop with Ctrl-C.\n") and site.get("heartbeat") == 0

    with connect(site) as device:
        with pytest.raises(ValueError, match="cannot hold nan"):
            device.write({"u": np.nan})
        device.write({"heartbeat": 1})
        wire = device._client.uaclient.protocol.transport.get_extra_info("socket")
        linger = wire.getsockopt(socket.SOL_SOCKET, socket.SO_LINGER, 8)
        assert linger[0] and not any(linger[1:])  # on, for no time: a write that timed out is not sent later
    server.says("watchdog switches to manual", 0)
    assert site.get("automatic") is False and site.written("u") == []


def test_a_secured_server_and_wrong_certificates(site, monkeypatch, caplog):
    secret = "correct horse"
    server = site.serve("--secure", "keys", "--user", "mpc", RECEDE_PASSWORD=secret)
    monkeypatch.setenv("RECEDE_PASSWORD", secret)
    for role in ("server", "client"):
        certificates.rehearsal_pair(site.folder / "others", role)

    wrong = site.start(
        "live", "plant.py", site.tags(("keys/server", "others/server"), name="w.toml"), "--write"
    )
    assert wrong.process.wait() == 1 and "is not the one in" in wrong.output
    with (
        monkeypatch.context() as patch
    ):  # as if the server had shown the expected certificate without its key
        patch.setattr(OpcUa, "_diagnose", lambda _: asyncio.sleep(0, ""))
        changes = ("keys/server", "others/server"), ("timeout = 30", "timeout = 1")
        with pytest.raises(ConnectionError), connect(site, *changes):
            pass
    text = site.tags().read_text()
    refusals = {
        ("keys/client", "others/client"): "BadUserAccessDenied",
        ('"mpc"', '"guest"'): "BadUserAccessDenied",
        (text[text.index("[security]") : text.index("[loop]")], ""): "only secured connections",
    }
    for change, message in refusals.items():
        with pytest.raises(ConnectionError, match=message), connect(site, change):
            pass
    with pytest.raises(ValueError, match="is not the private key of"):
        connect(site, ("keys/client-key", "others/client-key"))
    assert server.output.endswith("Stop with Ctrl-C.\n")

    with caplog.at_level(logging.DEBUG):
        for policy in POLICIES:
            with connect(site, ("[security]", f'[security]\npolicy = "{policy}"')) as device:
                assert device.read()["u"] == 4.0
    assert secret not in caplog.text
    live = site.start("live", "plant.py", site.tags(), "--write")
    next_row(site, live, in_control)
    live.kill()
    assert site.written("u")
    assert not any(secret.encode() in path.read_bytes() for path in site.folder.glob("*.*"))

    monkeypatch.setenv("RECEDE_PASSWORD", "wrong")
    with pytest.raises(ConnectionError, match="BadUserAccessDenied"), connect(site):
        pass
    monkeypatch.delenv("RECEDE_PASSWORD")
    with pytest.raises(ValueError, match="Set the environment variable RECEDE_PASSWORD"):
        connect(site)


def test_vectors_and_the_types_of_a_plc(site):
    port = site.python("-c", PLC).says(r"port (\d+) open", 0)[1]
    model = rc.Model()
    x, u = model.state("x", [0.0, 0.0]), model.input("u", [0.0, 0.0], bounds=(-0.1, 0.1))
    model.ode(x, u + 0.01 * model.input("v", 0.0, bounds=(0, 7.6)) - x)
    mpc = rc.MPC(model, 1.0, 3, [rc.Track("x", [9, -1]), rc.Moves("u", 1e-3), rc.Moves("v", 1e-3)])
    (site.folder / "plc.toml").write_text(
        f"""
        server = {{ endpoint = "opc.tcp://127.0.0.1:{port}", timeout = 30 }}
        readings.x = {{ node = ["ns=2;s=x0", "ns=2;s=x1"], max_age = inf }}
        inputs = {{ u = "ns=2;s=u", v = {{ node = "ns=2;s=v", readback = "ns=2;s=position;v" }} }}
        signals = {{ automatic = "ns=2;s=mode", heartbeat = "ns=2;s=beat" }}
        """
    )
    with OpcUa(read_config(site.folder / "plc.toml", mpc, None), True) as device:
        report = run_live(mpc, device, write=True, time_unit=1000, steps=1)
    assert (report.state, report.read["v"], report.move["v"]) == ("automatic", 3, pytest.approx(7.6))
    site.port, inside = port, np.nextafter(np.float32(0.1), np.float32(0)).item()
    assert [site.get(name) for name in ("u", "v", "beat", "mode")] == [[inside, -inside], 7, True, 0]


def test_a_server_that_has_renumbered_its_namespaces_is_not_written_to():
    def tags(node):
        return {"u": Tag(Channel("u", "input"), (node,), (node,))}

    first, later = ["ua", "host", "tank", "boiler"], ["ua", "other host", "boiler", "tank"]
    for node in ("i=7", "ns=1;i=7", "nsu=tank;i=7"):
        check_numbering(tags(node), first, later)
    check_numbering(tags("ns=2;i=7"), first, first[:3])
    with pytest.raises(ValueError, match="Namespace 2 of the server is no longer tank"):
        check_numbering(tags("ns=2;i=7"), first, later)


def test_expired_certificates_and_locked_keys(tmp_path, monkeypatch):
    certificate, key_file = certificates.rehearsal_pair(tmp_path, "client")
    key, name = certificates.load_key(key_file), certificates.load_certificate(certificate).subject
    old = x509.CertificateBuilder(name, name, key.public_key(), 1, datetime(2001, 1, 1), datetime(2002, 1, 1))
    certificate.write_bytes(old.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))
    with pytest.raises(ValueError, match="valid only from 2001-01-01 to 2002-01-01"):
        certificates.load_certificate(certificate)
    with pytest.raises(ValueError, match="not a certificate"):
        certificates.load_certificate(key_file)

    lock = serialization.BestAvailableEncryption(b"open")
    key_file.write_bytes(
        key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, lock)
    )
    with pytest.raises(ValueError, match="RECEDE_KEY_PASSWORD"):
        certificates.load_key(key_file)
    monkeypatch.setenv("RECEDE_KEY_PASSWORD", "open")
    assert certificates.load_key(key_file).public_key() == key.public_key()


@pytest.mark.parametrize(("kind", "step"), [("Float", 1e-5), ("Int16", 1), ("Double", 0)])
def test_rounding_to_a_tags_type_never_crosses_a_limit(kind, step):
    random = np.random.default_rng(0)
    lower, upper = random.uniform(-50, -1, 200), random.uniform(1, 50, 200)
    node = Node(ua.NodeId(1), ua.VariantType[kind], 200, True)
    for wanted in (lower, upper, random.uniform(lower, upper)):
        value = node.to_write(node.representable(wanted, lower, upper)).Value
        wire = ua.ua_binary.variant_to_binary(value.Value)
        sent = np.array(ua.ua_binary.variant_from_binary(ua.ua_binary.Buffer(wire)).Value)
        assert (lower <= sent).all() and (sent <= upper).all() and abs(sent - wanted).max() <= step
        assert value.SourceTimestamp is value.ServerTimestamp is None


@pytest.mark.parametrize(
    ("value", "status", "source", "server", "expected"),
    [
        (1.5, "Good", 50, 1, "[1.5]"),
        (1.5, "GoodLocalOverride", None, None, "[1.5]"),
        (1.5, "UncertainLastUsableValue", 0, 0, "UncertainLastUsableValue"),
        (1.5, "Good", 6, 6, "older than 5 s"),
        (1.5, "Good", 6, None, "older than 5 s"),
        (1.5, "Good", 61, 0, "unchanged for over 60 s"),
        (-9999, "Good", 0, 0, "outside 0 to 2"),
        ("1.5", "Good", 0, 0, "not 1 number(s)"),
    ],
)
def test_quality_and_age_are_judged_by_the_servers_clock(value, status, source, server, expected):
    now = datetime(2001, 1, 1, tzinfo=UTC)
    stamps = [None if age is None else now - timedelta(seconds=age) for age in (source, server)]
    result = ua.DataValue(ua.Variant(value), ua.StatusCode(getattr(ua.StatusCodes, status)), *stamps)
    assert str(judge(Tag(Channel("x", "reading"), ("i=1",), (), (0, 2), 5, 60), result, 1, now)) == expected
