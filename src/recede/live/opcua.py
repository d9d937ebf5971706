"""A plant behind an OPC UA server, as a `Device`."""

from __future__ import annotations

import asyncio
import contextlib
import socket
import struct
import sys
from collections.abc import Coroutine, Mapping
from datetime import UTC, datetime
from threading import Thread
from typing import Any, Self

import numpy as np
from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto

from recede.live.certificates import Credentials, application_uri, fingerprint
from recede.live.config import Config
from recede.live.device import HEARTBEAT
from recede.live.extra import silence_asyncua
from recede.live.nodes import Node, check_numbering, judge, look_up, read_nodes

_SERVER_TIME = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerStatus_CurrentTime))
_PAUSES = (0.1, 5.0)  # seconds between attempts to connect, doubling from the one to the other
_KEEP_ALIVE = 10.0  # seconds
_SESSION = 60_000  # milliseconds for which a server keeps the session of a killed client


class OpcUa:
    """Entering it connects and checks the tags. A lost connection is then retried in the background, with
    the same checks, and meanwhile `read` and `write` fail at once. No write is queued or repeated.
    """

    def __init__(self, config: Config, write: bool) -> None:
        silence_asyncua()
        self.name, self._config, self._writes = config.endpoint, config, write
        self._credentials = Credentials.of(config.security) if config.security else None
        self._client: Client | None = None
        self._nodes: dict[str, Node] = {}
        self._namespaces: list[str] = []  # as at the first connection
        self._trouble = "not connected"

    def __enter__(self) -> Self:
        self._loop = asyncio.new_event_loop()
        self._thread = Thread(target=self._loop.run_forever, name="recede OPC UA", daemon=True)
        self._thread.start()
        self._lost = asyncio.Event()
        try:
            self._run(self._open())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._run(self._close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def read(self) -> dict[str, Any]:
        return self._run(self._read())

    def write(self, values: Mapping[str, Any]) -> None:
        if not self._writes:
            raise PermissionError("this connection is for reading only")
        self._run(self._write(values))

    def representable(
        self, name: str, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        targets = self._config.tags[name].targets
        parts = zip(targets, *(np.split(each, len(targets)) for each in (values, lower, upper)), strict=True)
        return np.concatenate([self._nodes[target].representable(*part) for target, *part in parts])

    def _run(self, work: Coroutine[Any, Any, Any]) -> Any:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _open(self) -> None:
        await self._connect()
        self._keeper = asyncio.create_task(self._keep_connected())

    async def _close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            with contextlib.suppress(OSError):
                _discard_unsent(client, False)
            await self._disconnect(client)
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks, timeout=self._config.timeout)

    async def _disconnect(self, client: Client) -> None:
        with contextlib.suppress(Exception):
            await asyncio.wait_for(client.disconnect(), self._config.timeout)
        client.disconnect_socket()

    def _new_client(self) -> Client:
        client = Client(self.name, self._config.timeout, max(_KEEP_ALIVE, self._config.timeout))
        client.name = client.description = "recede"
        client.session_timeout = _SESSION
        return client

    async def _connect(self) -> None:
        client, security, credentials = self._new_client(), self._config.security, self._credentials
        if security is not None and credentials is not None:
            if reason := await self._diagnose():  # a server with another key may just not answer
                raise ConnectionError(f"Cannot connect to {self.name}: {reason}")
            # Given the server's certificate, asyncua encrypts to its key and accepts no other's signature.
            client.application_uri = application_uri(credentials.certificate)
            policy = getattr(security_policies, f"SecurityPolicy{security.policy}")
            mode = ua.MessageSecurityMode.SignAndEncrypt
            client.security_policy = policy(
                credentials.server, credentials.certificate, credentials.key, mode
            )
            client.uaclient.set_security(client.security_policy)
            if security.user and credentials.password:
                client.set_user(security.user)
                client.set_password(credentials.password)
        try:
            try:
                await client.connect()
            except Exception as error:
                reason = (not security and await self._diagnose()) or _reason(error)
                raise ConnectionError(f"Cannot connect to {self.name}: {reason}") from None
            try:
                tags, namespaces = self._config.tags, await client.get_namespace_array()
                self._namespaces = self._namespaces or namespaces
                check_numbering(tags, self._namespaces, namespaces)
                self._nodes = await look_up(client, tags, namespaces, self._writes)
                _discard_unsent(client, True)
            except (OSError, ua.UaError) as error:
                raise ConnectionError(f"Cannot look up the tags at {self.name}: {_reason(error)}") from None
        except BaseException:
            await self._disconnect(client)
            raise

        async def lost(error: Exception) -> None:
            self._drop(client, error)

        client.connection_lost_callback, self._client = lost, client

    async def _diagnose(self) -> str:
        """What the server openly offers can only stop a connection, and is never trusted."""
        try:
            endpoints = await self._new_client().connect_and_get_server_endpoints()
        except Exception:
            return ""
        security, credentials = self._config.security, self._credentials
        if security is None or credentials is None:
            open_to_all = any(each.SecurityMode == ua.MessageSecurityMode.None_ for each in endpoints)
            return "" if open_to_all else "it takes only secured connections. Add a [security] section."
        uri = getattr(security_policies, f"SecurityPolicy{security.policy}").URI
        wanted = (uri, ua.MessageSecurityMode.SignAndEncrypt)
        matching = [each for each in endpoints if (each.SecurityPolicyUri, each.SecurityMode) == wanted]
        if not matching:
            return f"it does not offer to sign and encrypt with the policy {security.policy}."
        with contextlib.suppress(ValueError):
            shown = [uacrypto.x509_from_der(each.ServerCertificate) for each in matching]
            if all(shown) and credentials.server not in shown:
                return (
                    f"its certificate (SHA-256 {fingerprint(shown[0])}) is not the one in "
                    f"{security.server_certificate} (SHA-256 {fingerprint(credentials.server)})."
                )
        return ""

    def _drop(self, client: Client, error: Exception) -> None:
        if client is self._client:
            self._client, self._dropped = None, client
            self._trouble = f"the connection is lost ({_reason(error)})"
            client.disconnect_socket()
            self._lost.set()

    async def _keep_connected(self) -> None:
        while await self._lost.wait():
            self._lost.clear()
            await self._disconnect(self._dropped)
            pause = _PAUSES[0]
            while self._client is None:
                await asyncio.sleep(pause)
                pause = min(2 * pause, _PAUSES[1])
                try:
                    await self._connect()
                except Exception as error:
                    self._trouble = _reason(error)

    def _connected(self) -> Client:
        if self._client is None:
            raise ConnectionError(self._trouble)
        return self._client

    async def _request(self, client: Client, request: Coroutine[Any, Any, Any]) -> Any:
        try:
            return await asyncio.wait_for(request, self._config.timeout)
        except Exception as error:
            self._drop(client, error)
            raise ConnectionError(f"the connection is lost ({_reason(error)})") from None

    async def _read(self) -> dict[str, Any]:
        client, tags, nodes = self._connected(), self._config.tags, self._nodes
        ids = [nodes[node].id for tag in tags.values() for node in tag.nodes]
        clock, *rest = await self._request(client, read_nodes(client, [_SERVER_TIME, *ids]))
        now = clock.Value.Value if isinstance(clock.Value.Value, datetime) else datetime.now(UTC)
        results, values = iter(rest), dict[str, Any]()
        for name, tag in tags.items():
            size = tag.channel.size // len(tag.nodes)
            parts = [judge(tag, next(results), size, now) for _ in tag.nodes]
            if all(isinstance(part, Exception) for part in parts):
                values[name] = parts[0]
            else:
                values[name] = np.concatenate([[np.nan] if isinstance(p, Exception) else p for p in parts])
        return values

    async def _write(self, values: Mapping[str, Any]) -> None:
        client, items, names = self._connected(), [], []
        for name, value in values.items():
            targets = self._config.tags[name].targets
            for target, part in zip(
                targets, np.split(np.array(value, float, ndmin=1), len(targets)), strict=True
            ):
                node = self._nodes[target]
                if name == HEARTBEAT and node.type is ua.VariantType.Boolean:
                    part %= 2
                if not np.array_equal(node.representable(part, part, part), part) or np.isinf(part).any():
                    raise ValueError(f"{target}, a {node.type.name}, cannot hold {value}")
                items.append(node.to_write(part))
                names.append(target)
        results = await self._request(client, client.uaclient.write(ua.WriteParameters(NodesToWrite=items)))
        refused = [f"{name} ({r.name})" for name, r in zip(names, results, strict=True) if not r.is_good()]
        if refused:
            raise PermissionError(f"the server refused {', '.join(refused)}")


def _discard_unsent(client: Client, discard: bool) -> None:
    """A closed socket goes on sending, so a write that timed out could reach the plant minutes later."""
    if (protocol := client.uaclient.protocol) is None or protocol.transport is None:
        raise ConnectionError("the connection is closed")
    linger = struct.pack("HH" if sys.platform == "win32" else "ii", discard, 0)
    protocol.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)


def _reason(error: Exception) -> str:
    return "no answer in time" if isinstance(error, TimeoutError) else str(error) or type(error).__name__
