"""A simulated plant as an OPC UA server on loopback, with switches for the faults of a real one."""

from __future__ import annotations

import asyncio
import hmac
import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto.permission_rules import User, UserRole

from recede.live import certificates
from recede.live.config import FORMAT, POLICIES
from recede.live.device import AUTOMATIC, HEARTBEAT, SETPOINT, Values
from recede.live.extra import silence_asyncua
from recede.live.rehearsal import Rehearsal

HOST, NAMESPACE = "127.0.0.1", "urn:recede:plant"
_TICKS, _SHORTEST_TICK = 10, 0.02  # updates in a sample, and seconds


@dataclass(frozen=True)
class Hosting:
    port: int
    time_unit: float
    speed: float = 1.0
    watchdog: int | None = None  # samples without a heartbeat, after which the mode falls to manual
    keys: Path | None = None  # the folder of certificates; with it, connections must be secured
    user: str | None = None


class _Gate:
    """Lets in the rehearsal's client certificate and user, if there are any, and no administrator."""

    def __init__(self, client: Any, user: str | None) -> None:
        self._client, self._user = client, user
        self._password = certificates.password_of(user) if user else ""

    def get_user(self, _: Any, username: Any = None, password: Any = None, certificate: Any = None) -> Any:
        if self._client is not None and certificate != certificates.der(self._client):
            return None
        known = hmac.compare_digest((password or "").encode(), self._password.encode())
        return User(role=UserRole.User) if not self._user or (known and username == self._user) else None


class PlantServer:
    """It takes any input, within its limits or not, and tells `say` of all that clients write."""

    def __init__(self, plant: Rehearsal, hosting: Hosting, say: Callable[[str], object]) -> None:
        silence_asyncua()
        self._plant, self._hosting, self._say = plant, hosting, say
        self._readings = plant.readings()
        self._last_beat: float | None = None
        self._files: dict[str, Path] = {}

    async def serve(self, ready: Callable[[str, str], object]) -> None:
        """Until it is cancelled. `ready` gets the endpoint, and a TOML file for `recede live` as text."""
        server = self._server = await self._build()
        await self._add_tags()
        server.subscribe_server_callback(CallbackType.PostWrite, self._written)
        try:
            await server.start()
        except OSError as error:
            raise ValueError(
                f"Port {self._hosting.port} cannot be used ({error}). Give another --port."
            ) from None
        try:
            assert server.bserver is not None
            endpoint = f"opc.tcp://{HOST}:{server.bserver.port}"
            ready(endpoint, self._toml(endpoint))
            await self._run()
        finally:
            await server.stop()

    async def _build(self) -> Server:
        hosting, client = self._hosting, None
        if hosting.keys is not None:
            own, key = certificates.rehearsal_pair(hosting.keys, "server")
            theirs, their_key = certificates.rehearsal_pair(hosting.keys, "client")
            self._files = {"certificate": theirs, "private_key": their_key, "server_certificate": own}
            client = certificates.load_certificate(theirs)
        server = Server(user_manager=_Gate(client, hosting.user))  # type: ignore[arg-type]
        await server.init()
        server.set_endpoint(f"opc.tcp://{HOST}:{hosting.port}")
        server.set_server_name("recede serve")
        server.set_identity_tokens([ua.UserNameIdentityToken if hosting.user else ua.AnonymousIdentityToken])
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        if hosting.keys is not None:
            server.iserver.certificate = certificate = certificates.load_certificate(own)
            server.iserver.private_key = certificates.load_key(key)
            await server.set_application_uri(certificates.application_uri(certificate))
            server.set_security_policy([ua.SecurityPolicyType[f"{name}_SignAndEncrypt"] for name in POLICIES])
        self._index = await server.register_namespace(NAMESPACE)
        return server

    def _id(self, name: str) -> ua.NodeId:
        return ua.NodeId(ua.String(name), ua.Int16(self._index))

    async def _add_tags(self) -> None:
        plant, objects = self._plant, self._server.nodes.objects
        faults = [f"{fault}.{name}" for name in self._readings for fault in ("bad", "stale")]
        faults += [f"refuse.{name}" for name in plant.inputs]
        folders = {
            "Readings": {name: _variant(value) for name, value in self._readings.items()},
            "Inputs": {name: _variant(value) for name, value in plant.inputs.items()},
            "Set points": {name: _variant(value) for name, value in plant.setpoints.items()},
            "Signals": {AUTOMATIC: ua.Variant(True), HEARTBEAT: ua.Variant(0, ua.VariantType.Int16)},
            "Faults": {name: ua.Variant(False) for name in faults},
        }
        for title, variables in folders.items():
            folder = await objects.add_folder(self._index, title)
            for name, value in variables.items():
                node = await folder.add_variable(self._id(name), ua.QualifiedName(name, self._index), value)
                await node.set_writable(title != "Readings")

    def _value(self, name: str) -> Any:
        value = self._server.read_attribute_value(self._id(name)).Value
        return None if value is None else value.Value

    async def _written(self, event: Any, _: Any) -> None:
        if not event.is_external:
            return
        for item, status in zip(event.request_params.NodesToWrite, event.response_params, strict=True):
            name, value = str(item.NodeId.Identifier), item.Value.Value.Value
            if name == HEARTBEAT and status.is_good():
                self._last_beat = time.monotonic()
                continue
            self._say(f"{name} = {value}" + f" is refused ({status.name})" * (not status.is_good()))
            if name.startswith("refuse.") and status.is_good():
                await self._server.get_node(self._id(name.removeprefix("refuse."))).set_writable(not value)

    async def _run(self) -> None:
        plant, hosting = self._plant, self._hosting
        unit, start, origin = hosting.time_unit / hosting.speed, time.monotonic(), plant.time
        period = plant.dt * unit
        tick, inputs = max(period / _TICKS, _SHORTEST_TICK), dict(plant.inputs)
        while True:
            await self._publish()
            await self._watch(period)
            await asyncio.sleep(tick)
            for name, last in inputs.items():
                value = np.array(self._value(name), float, ndmin=1)
                inputs[name] = value if value.shape == last.shape and np.isfinite(value).all() else last
            now = origin + (time.monotonic() - start) / unit
            self._readings = await asyncio.to_thread(self._advance, inputs, now)

    def _advance(self, inputs: Values, now: float) -> Values:
        plant = self._plant
        while now - plant.time >= plant.dt:
            plant.advance(inputs, plant.dt)
        if not plant.discrete and now - plant.time > 1e-3 * plant.dt:
            plant.advance(inputs, now - plant.time)
        return plant.readings()

    async def _publish(self) -> None:
        now: Any = datetime.now(UTC)
        for name, value in self._readings.items():
            if not self._value(f"stale.{name}"):
                code = ua.StatusCodes.BadSensorFailure if self._value(f"bad.{name}") else ua.StatusCodes.Good
                reading = ua.DataValue(_variant(value), ua.StatusCode(ua.UInt32(code)), now, now)
                await self._server.write_attribute_value(self._id(name), reading)

    async def _watch(self, period: float) -> None:
        """The watchdog starts with the first heartbeat, and anew with each switch to automatic."""
        if self._hosting.watchdog is None or self._last_beat is None:
            return
        if not self._value(AUTOMATIC):
            self._last_beat = time.monotonic()
        elif time.monotonic() - self._last_beat > self._hosting.watchdog * period:
            await self._server.write_attribute_value(self._id(AUTOMATIC), ua.DataValue(ua.Variant(False)))
            self._say("The heartbeat has stopped, so the watchdog switches to manual.")

    def _toml(self, endpoint: str) -> str:
        plant, hosting = self._plant, self._hosting

        def nodes(names: Any, prefix: str = "") -> dict[str, str]:
            return {name.removeprefix(prefix): f"ns={self._index};s={name}" for name in names}

        security = {key: str(path.resolve()) for key, path in self._files.items()}
        sections: dict[str, dict[str, Any]] = {
            "server": {"endpoint": endpoint},
            "security": security | ({"user": hosting.user} if hosting.user else {}),
            "loop": {"time_unit": hosting.time_unit}
            | ({"speed": hosting.speed} if hosting.speed != 1 else {}),
            "readings": nodes(name for name in self._readings if name not in plant.measured),
            "inputs": nodes(plant.inputs),
            "setpoints": nodes(plant.setpoints, SETPOINT),
            "parameters": nodes(plant.measured),
            "signals": nodes((AUTOMATIC, HEARTBEAT)),
        }
        lines = [f"version = {FORMAT.version}"]
        for title, entries in sections.items():
            lines += ["", f"[{title}]"] if entries else []
            for key, value in entries.items():
                bare = key.isascii() and key.isidentifier()
                lines.append(f"{key if bare else _literal(key)} = {_literal(value)}")
        return "\n".join(lines) + "\n"


def _literal(value: Any) -> str:
    """TOML reads a number or a string as JSON writes it."""
    return json.dumps(value, ensure_ascii=False)


def _variant(values: np.ndarray) -> ua.Variant:
    return ua.Variant(values.item() if values.size == 1 else values.tolist(), ua.VariantType.Double)
