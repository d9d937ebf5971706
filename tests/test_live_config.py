"""The TOML file of `recede live`. Nothing here touches the network."""

import math
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from recede.live.config import read_config

EXAMPLES = Path(__file__).parent.parent / "examples"
TEXT = (EXAMPLES / "tank.toml").read_text(encoding="utf-8")
TANK = runpy.run_path(str(EXAMPLES / "tank.py"))
SECURITY = '[security]\ncertificate = "a"\nprivate_key = "a"\nserver_certificate = "a"\n'


@pytest.fixture
def read(tmp_path, monkeypatch):
    def forbidden(*_, **__):
        raise AssertionError("The network was used.")

    for name in ("socket", "getaddrinfo", "gethostbyname"):
        monkeypatch.setattr(socket, name, forbidden)
    (tmp_path / "a").touch()

    def read(text=TEXT, encoding="utf-8", **options):
        (tmp_path / "tags.toml").write_bytes(text.encode(encoding))
        return read_config(tmp_path / "tags.toml", TANK["mpc"], TANK["estimator"], **options)

    return read


def test_the_example_is_read(read, tmp_path):
    config = read()
    assert list(config.tags) == ["level", "inflow", "setpoint.level", "automatic", "heartbeat"]
    assert (config.tags["level"].max_age, config.tags["setpoint.level"].max_age) == (3, math.inf)
    assert config.tags["level"].range == (-0.1, 2.5) and config.tags["level"].targets == ()
    assert config.options["checkpoint"] == tmp_path / "tank.checkpoint"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_it_may_be_saved_on_windows(read, encoding):
    assert read(TEXT.replace("\n", "\r\n"), encoding) == read()


@pytest.mark.parametrize(
    "host",
    ["plant.invalid", "192.0.2.1", "[2001:db8::1]", "0.0.0.0", "127.0.0.1.invalid", "localhost.invalid"],
)
def test_another_machine_needs_security_or_the_flag(read, host):
    text = TEXT.replace("127.0.0.1", host)
    with pytest.raises(ValueError, match="--allow-unsecured"):
        read(text)
    assert read(text, allow_unsecured=True).security is None
    assert read(text + SECURITY).security.policy == "Basic256Sha256"
    with pytest.raises(ValueError, match="speed is for a rehearsal"):
        read(text.replace("[loop]", "[loop]\nspeed = 1.5") + SECURITY)


@pytest.mark.parametrize("host", ["localhost", "127.0.0.2", "[::1]"])
def test_loopback_needs_neither(read, host):
    assert read(TEXT.replace("127.0.0.1:4840", host)).endpoint == f"opc.tcp://{host}:4840"


@pytest.mark.parametrize(
    "text",
    [
        TEXT + SECURITY + 'password = "hunter2"',
        TEXT + SECURITY + "password = hunter2",
        'Password = "hunter2"\n' + TEXT,
        TEXT.replace("opc.tcp://", "opc.tcp://me:hunter2@"),
    ],
    ids=["setting", "unquoted", "top", "endpoint"],
)
def test_a_password_in_the_file_is_refused_and_not_repeated(read, text):
    with pytest.raises(ValueError, match=r"RECEDE_PASSWORD|not valid TOML") as error:
        read(text)
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2\n[new]", "version 2.*up to version 1. Upgrade"),
        ("version = 1", "version = true", "not a whole number"),
        ("[inputs]", "[input]", "Did you mean 'inputs'"),
        ("[inputs]", "[[inputs]]", "must be a section"),
        ("max_failures", "max_failure", "Did you mean 'max_failures'"),
        ("max_failures = 3", 'max_failures = "3"', "whole number"),
        ("deadline = 0.5", "deadline = 5", "within the sample"),
        ("time_unit = 1", "time_unit = nan", "positive and finite"),
        ('fallback = "plan"', "fallback = { inflow = 2 }", "outside its limits"),
        ('"tank.csv"', '"C:\\plant\\a.csv"', "single quotes"),
        ('"tank.csv"', '"no/a.csv"', "no folder"),
        ("opc.tcp", "http", "not the address"),
        (":4840", ":port", "not the address"),
        ("[readings]\nlevel", "[readings]\nlevle", "Did you mean 'level'"),
        ("[inputs]\ninflow", "[inputs]\n#", "Nothing supplies 'inflow'"),
        ("[inputs]", '[parameters]\noutlet = "i=1"\n[inputs]', "no parameter named 'outlet'"),
        ('"ns=2;s=inflow"', '"Tank.Inflow"', "inflow in .inputs.: 'Tank.Inflow' is not a node"),
        ('"ns=2;s=inflow"', '["i=1", "i=2"]', "1 element.s., but 2 nodes"),
        ('"ns=2;s=inflow"', '"ns=2;s=level"', "level and inflow both have the node"),
        ("s=heartbeat", "s=automatic", "automatic and heartbeat both have the node"),
        ("[0.2, 1.8]", "[1.8, 0.2]", "range must be"),
        ("range = [0.2", "rnage = [0.2", "Did you mean 'range'"),
        ("# [security]", "[security]", "needs certificate"),
        ("# [security]", SECURITY + 'policy = "None"', "choice of policy"),
        ("# [security]", SECURITY.replace('"a"', '"b"'), "no such file"),
    ],
)
def test_mistakes_are_named(read, old, new, message):
    assert old in TEXT
    with pytest.raises(ValueError, match=f"tags.toml: .*{message}"):
        read(TEXT.replace(old, new))


@pytest.mark.parametrize("arguments", [["serve", "--port", "0"], ["live", EXAMPLES / "tank.toml", "--check"]])
def test_without_asyncua_the_commands_load_and_say_what_to_install(arguments):
    code = "import sys; sys.modules['asyncua'] = None; from recede.cli import main; main()"
    line = [sys.executable, "-c", code, arguments[0], EXAMPLES / "tank.py", *arguments[1:]]
    result = subprocess.run(line, capture_output=True, text=True)
    assert result.returncode == 2 and 'pip install "recede[opcua]"' in result.stderr
