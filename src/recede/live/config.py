"""The TOML file of `recede live`. It is checked here in full, with no network and without asyncua."""

from __future__ import annotations

import codecs
import ipaddress
import math
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from recede.control import MPC
from recede.estimation import Estimator
from recede.files.formats import Format
from recede.live.device import AUTOMATIC, HEARTBEAT, SETPOINT, Channel, Channels, offered
from recede.live.guard import Guard
from recede.live.rules import checked_files, checked_rules
from recede.model.names import unknown
from recede.problem.options import check_choice, check_positive

FORMAT = Format("tag file", 1)
POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
PASSWORD, KEY_PASSWORD = "RECEDE_PASSWORD", "RECEDE_KEY_PASSWORD"
NODE = re.compile(r"(?:ns=(\d{1,5});|nsu=([^;]+);)?(i=\d{1,10}|[sb]=.+|g=[0-9a-fA-F-]{36})")
SECTIONS = {"readings": "reading", "inputs": "input", "setpoints": "setpoint", "parameters": "parameter"}

_FILES = ("certificate", "private_key", "server_certificate")
_RULES = ("time_unit", "deadline", "max_failures", "max_blind")
_KEYS = {
    "server": ("endpoint", "timeout"),
    "security": (*_FILES, "policy", "user"),
    "loop": (*_RULES, "fallback", "max_age", "speed", "log", "checkpoint"),
    "signals": (AUTOMATIC, HEARTBEAT),
}


@dataclass(frozen=True)
class Tag:
    """One node, or one for each element. Ages are in seconds."""

    channel: Channel
    nodes: tuple[str, ...]
    targets: tuple[str, ...]  # the nodes that are written, if any
    range: tuple[float, float] = (-math.inf, math.inf)
    max_age: float = math.inf
    frozen_after: float = math.inf


@dataclass(frozen=True)
class Security:
    certificate: Path
    private_key: Path
    server_certificate: Path
    policy: str
    user: str | None


@dataclass(frozen=True)
class Config:
    endpoint: str
    timeout: float
    security: Security | None
    tags: dict[str, Tag]
    options: dict[str, Any]  # of `run_live`


def read_config(
    path: Path, mpc: MPC, estimator: Estimator | None, time_unit: float = 1.0, allow_unsecured: bool = False
) -> Config:
    """Paths in the file start from its folder. `time_unit` holds unless the file has its own."""
    try:
        document = _document(path.read_bytes())
        server = document.get("server", {})
        endpoint, local = _endpoint(server.get("endpoint"))
        security = _security(document["security"], path.parent) if "security" in document else None
        if security is None and not (local or allow_unsecured):
            raise ValueError(
                f"{endpoint} is not on this machine, and the connection would be neither signed nor "
                "encrypted. Add a [security] section, or accept that with --allow-unsecured."
            )
        loop = {"time_unit": time_unit} | document.get("loop", {})
        options = _options(loop, path, mpc, estimator, local)
        age = _age(loop.get("max_age", max(2.0, 3 * mpc.dt * options["time_unit"])), "max_age")
        tags = _tags(document, offered(mpc, estimator), age)
        Channels(mpc, estimator, tags)
        return Config(
            endpoint, check_positive(server.get("timeout", 2.0), "timeout"), security, tags, options
        )
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def _document(content: bytes) -> dict[str, Any]:
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as PowerShell saves text
    try:
        text = content.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise ValueError("It is not UTF-8 text. Save it as UTF-8.")
    try:
        document = tomllib.loads(re.sub(r"\r\n?", "\n", text))
    except tomllib.TOMLDecodeError as error:
        hint = " Write a Windows path in 'single quotes'." * bool(re.search(r'= *"[^"\n]*\\', text))
        raise ValueError(f"It is not valid TOML: {error}.{hint}") from None
    FORMAT.check_version(document.pop("version", 1), "It")  # a file that states none is of the first
    _check_keys(document, ("version", *_KEYS, *SECTIONS), "section")
    for name, section in document.items():
        if not isinstance(section, dict):
            raise ValueError(f"{name} must be a section, which starts with the line [{name}].")
        if name in _KEYS:
            _check_keys(section, _KEYS[name], f"setting of [{name}]")
    return document


def _check_keys(table: Mapping[str, Any], allowed: Iterable[str], what: str) -> None:
    for key in table:
        if re.search("passw|pwd|secret", key, re.IGNORECASE):
            raise ValueError(
                f"Passwords do not belong in this file. Delete {key}, and set the environment variable "
                f"{PASSWORD} (for the user) or {KEY_PASSWORD} (for the private key)."
            )
        if key not in allowed:
            raise unknown(key, allowed, what)


def _endpoint(endpoint: Any) -> tuple[str, bool]:
    """With its port, and whether it is on loopback. That is judged by its spelling: no name is looked up."""
    form = 'Write endpoint = "opc.tcp://HOST:PORT" under [server].'
    if not isinstance(endpoint, str):
        raise ValueError(f"There is no endpoint. {form}")
    if "@" in endpoint:
        raise ValueError(f"The endpoint must not hold a user or password. Use [security] and {PASSWORD}.")
    try:
        parts = urlsplit(endpoint.strip())
        host, port = parts.hostname, parts.port
    except ValueError:
        host = None
    if not host or parts.scheme != "opc.tcp":
        raise ValueError(f"The endpoint {endpoint!r} is not the address of an OPC UA server. {form}")
    try:
        local = ipaddress.ip_address(host).is_loopback
    except ValueError:
        local = host == "localhost"
    netloc = parts.netloc if port is not None else f"{parts.netloc.rstrip(':')}:4840"
    return parts._replace(netloc=netloc).geturl(), local


def _text(value: Any, key: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{key} must be text in quotes, not {value!r}.")
    return value


def _path(value: Any, key: str, folder: Path) -> Path:
    return folder / Path(_text(value, key)).expanduser()


def _security(table: dict[str, Any], folder: Path) -> Security:
    files = {}
    for key in _FILES:
        if key not in table:
            raise ValueError(f"[security] needs {key}, the path of a PEM or DER file.")
        files[key] = _path(table[key], key, folder)
        if not files[key].is_file():
            raise ValueError(f"{key} in [security] is {files[key]}, but there is no such file.")
    check_choice(policy := table.get("policy", POLICIES[0]), "policy", POLICIES)
    return Security(**files, policy=policy, user=_text(table["user"], "user") if "user" in table else None)


def _options(loop: dict[str, Any], path: Path, mpc: MPC, estimator: Any, local: bool) -> dict[str, Any]:
    speed = check_positive(loop.get("speed", 1), "speed")
    if speed != 1 and not local:
        raise ValueError("speed is for a rehearsal on this machine. A real plant keeps real time: delete it.")
    options = {key: loop[key] for key in _RULES if key in loop}
    options["time_unit"] = check_positive(options["time_unit"], "time_unit") / speed
    checked_rules(mpc, estimator, **options)
    Guard(mpc, fallback := loop.get("fallback", "plan"))
    log = _path(loop["log"], "log", path.parent) if "log" in loop else path.with_suffix(".csv")
    checkpoint = None if estimator is None else log.with_suffix(".checkpoint")
    if "checkpoint" in loop:
        checkpoint = _path(loop["checkpoint"], "checkpoint", path.parent)
    checked_files(log, checkpoint, estimator, "")
    return options | {"fallback": fallback, "log": log, "checkpoint": checkpoint}


def _age(value: Any, key: str) -> float:
    return math.inf if value == math.inf else check_positive(value, key)


def _tags(document: dict[str, Any], channels: dict[str, Channel], max_age: float) -> dict[str, Tag]:
    tags = {}
    for section, role in (SECTIONS | {"signals": "signal"}).items():
        prefix = SETPOINT * (role == "setpoint")
        choices = {name.removeprefix(prefix): c for name, c in channels.items() if c.role == role}
        for name, entry in document.get(section, {}).items():
            if name not in choices:
                raise ValueError(
                    f"[{section}]: {unknown(name, choices, role.replace('setpoint', 'set point'))}"
                )
            try:
                tags[prefix + name] = _tag(choices[name], entry, max_age if role == "reading" else math.inf)
            except (ValueError, TypeError) as error:
                raise ValueError(f"{name} in [{section}]: {error}") from None
    check_distinct((tag, node, node) for tag in tags.values() for node in (*tag.targets, *tag.nodes))
    return tags


def _tag(channel: Channel, entry: Any, max_age: float) -> Tag:
    table = entry if isinstance(entry, dict) else {"node": entry}
    options = {"input": ("readback",), "signal": ()}.get(channel.role, ("range", "max_age", "frozen_after"))
    _check_keys(table, ("node", *options), "option")
    nodes = _nodes(table.get("node"), channel)
    if channel.role in ("input", "signal"):
        return Tag(channel, _nodes(table["readback"], channel) if "readback" in table else nodes, nodes)
    match table.get("range", [-math.inf, math.inf]):
        case [int() | float() as lower, int() | float() as upper] if lower < upper:
            ages = _age(table.get("max_age", max_age), "max_age")
            frozen = _age(table.get("frozen_after", math.inf), "frozen_after")
            return Tag(channel, nodes, (), (lower, upper), ages, frozen)
    raise ValueError(f"range must be [lowest, highest], not {table['range']!r}.")


def _nodes(value: Any, channel: Channel) -> tuple[str, ...]:
    nodes = value if isinstance(value, list) else [value]
    if len(nodes) not in (1, channel.size):
        raise ValueError(f"It has {channel.size} element(s), but {len(nodes)} nodes.")
    for node in nodes:
        if not isinstance(node, str) or not NODE.fullmatch(node):
            raise ValueError(f'{node!r} is not a node such as "ns=2;s=Tank.Level" or "nsu=urn:plant;i=7".')
    return tuple(nodes)


def check_distinct(nodes: Iterable[tuple[Tag, str, object]]) -> None:
    """A node that is written must serve nothing else. Each item is a tag, a node of it, and its identity."""
    seen: dict[object, tuple[Tag, str]] = {}
    for tag, node, identity in nodes:
        other, spelling = seen.setdefault(identity, (tag, node))
        twice = tag.targets.count(node) > 1 or (other is tag and spelling != node and node in tag.targets)
        if twice or (other is not tag and (node in tag.targets or spelling in other.targets)):
            names = f"{other.channel.name} and {tag.channel.name}"
            raise ValueError(f"{names} both have the node {node}, which the loop writes to.")
