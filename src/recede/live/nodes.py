"""Tags as one OPC UA server has them: their nodes and types, and the quality of their values."""

from __future__ import annotations

import math
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from asyncua import Client, ua
from asyncua.common.ua_utils import data_type_to_variant_type

from recede.live.config import NODE, Tag, check_distinct
from recede.live.device import HEARTBEAT
from recede.model.names import listing

_A = ua.AttributeIds
_TYPES: dict[ua.VariantType, Any] = {
    ua.VariantType[name]: np.dtype(code)
    for name, code in {
        "Boolean": "?",
        "SByte": "i1",
        "Byte": "u1",
        "Int16": "i2",
        "UInt16": "u2",
        "Int32": "i4",
        "UInt32": "u4",
        "Int64": "i8",
        "UInt64": "u8",
        "Float": "f4",
        "Double": "f8",
    }.items()
}


@dataclass(frozen=True)
class Node:
    id: ua.NodeId
    type: ua.VariantType
    size: int
    array: bool

    def representable(self, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The nearest values of this type, but none that rounding takes past a limit. NaN if too large."""
        dtype = _TYPES[self.type]
        if dtype.kind == "f":
            with np.errstate(over="ignore"):
                near = values.astype(dtype)
            near = np.where(near > upper, np.nextafter(near, dtype.type(-np.inf)), near)
            return np.where(near < lower, np.nextafter(near, dtype.type(np.inf)), near).astype(float)
        least, most = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        near = np.clip(np.rint(values), np.ceil(lower), np.floor(upper))
        return np.where((least <= near) & (near <= most), near, np.nan)

    def to_write(self, values: np.ndarray) -> ua.WriteValue:
        """With no time stamps, which many controllers refuse to take."""
        typed = values.astype(_TYPES[self.type]).tolist()
        value = ua.DataValue(ua.Variant(typed if self.array else typed[0], self.type))
        return ua.WriteValue(NodeId=self.id, AttributeId=_A.Value, Value=value)


async def read_nodes(client: Client, ids: list[ua.NodeId], attribute: Any = _A.Value) -> list[ua.DataValue]:
    items = [ua.ReadValueId(NodeId=each, AttributeId=attribute) for each in ids]
    request = ua.ReadParameters(MaxAge=0, TimestampsToReturn=ua.TimestampsToReturn.Both, NodesToRead=items)
    results = await client.uaclient.read(request)
    if len(results) != len(ids):
        raise ConnectionError(f"the server gave {len(results)} values for {len(ids)} nodes")
    return results


async def look_up(
    client: Client, tags: dict[str, Tag], namespaces: list[str], write: bool
) -> dict[str, Node]:
    """Each node by its spelling in the file, or a ValueError that lists all that is wrong."""
    uses = [(tag, node) for tag in tags.values() for node in dict.fromkeys((*tag.targets, *tag.nodes))]
    ids = [_node_id(node, namespaces) for _, node in uses]
    check_distinct((tag, node, each) for (tag, node), each in zip(uses, ids, strict=True))
    attributes = (_A.DataType, _A.ValueRank, _A.UserAccessLevel, _A.Value)
    columns = [await read_nodes(client, ids, attribute) for attribute in attributes]
    types: dict[ua.NodeId, ua.VariantType] = {}
    found, faults = {}, []
    for (tag, node), each, *results in zip(uses, ids, *columns, strict=True):
        data_type, rank, access, value = map(_content, results)
        if data_type is None:
            faults.append(
                f"{tag.channel.name}: the server has no variable {node} ({_status(results[0]).name})"
            )
            continue
        if data_type not in types:
            types[data_type] = await data_type_to_variant_type(client.get_node(data_type))
        kind = types[data_type]
        if kind is ua.VariantType.Variant and value is not None:  # an abstract type, such as Number
            kind = results[-1].Value.VariantType
        size = tag.channel.size // len(tag.targets if node in tag.targets else tag.nodes)
        array = isinstance(value, list) if value is not None else (rank or 0) > 0 or size > 1
        found[node] = Node(each, kind, size, array)
        if fault := _fault(found[node], tag, value, access or 0, write and node in tag.targets):
            faults.append(f"{tag.channel.name}: {node} {fault}")
    if faults:
        raise ValueError(f"The tags do not fit the server. {'. '.join(faults)}.")
    return found


def check_numbering(tags: dict[str, Tag], first: list[str], namespaces: list[str]) -> None:
    """A server that restarts may renumber its namespaces, and `ns=2` would then name other nodes.

    Number 1 is always the server's own, whose URI may change with its host.
    """
    for node in (node for tag in tags.values() for node in (*tag.targets, *tag.nodes)):
        index = _node_id(node, first).NamespaceIndex if node.startswith("ns=") else 0
        if index > 1 and first[index : index + 1] != namespaces[index : index + 1]:
            raise ValueError(
                f"Namespace {index} of the server is no longer {first[index]}, so {node} may have moved. "
                "Name it by nsu= in the tag file, and start again."
            )


def _node_id(node: str, namespaces: list[str]) -> ua.NodeId:
    match = NODE.fullmatch(node)
    assert match is not None
    number, uri, identifier = match.groups()
    if uri is not None and uri not in namespaces:
        raise ValueError(f"The server has no namespace {uri}. It has {listing(namespaces)}.")
    index = int(number or 0) if uri is None else namespaces.index(uri)
    try:
        if identifier.startswith("s="):  # asyncua would cut it at a semicolon
            return ua.NodeId(ua.String(identifier[2:]), ua.Int16(index))
        return ua.NodeId.from_string(f"ns={index};{identifier}")
    except ua.UaError:
        raise ValueError(f"{node} is not a valid node.") from None


def _fault(node: Node, tag: Tag, value: Any, access: int, written: bool) -> str:
    if node.type not in _TYPES:
        return f"is of type {node.type.name}, not a number"
    if value is not None and np.size(value) != node.size:
        return f"holds {np.size(value)} value(s), not {node.size}"
    if written and not access & ua.AccessLevel.CurrentWrite.mask:
        return "may not be written by this user"
    if tag.channel.name == HEARTBEAT and node.type in (ua.VariantType.Byte, ua.VariantType.SByte):
        return "is too small to count to 32767"
    return ""


def _status(result: ua.DataValue) -> ua.StatusCode:
    return result.StatusCode or ua.StatusCode()


def _content(result: ua.DataValue) -> Any:
    return result.Value.Value if result.Value is not None and _status(result).is_good() else None


def judge(tag: Tag, result: ua.DataValue, size: int, now: datetime) -> np.ndarray | ValueError:
    """The numbers, or why they count as missing. `now` is by the server's clock, which ours may be far from.

    The server's time stamp is when it last knew the value to be right; the source's is the last change
    (OPC 10000-4, DataValue).
    """
    if not _status(result).is_good():
        return ValueError(_status(result).name)
    ages = (
        (result.ServerTimestamp or result.SourceTimestamp, tag.max_age, "older than"),
        (result.SourceTimestamp, tag.frozen_after, "unchanged for over"),
    )
    for stamp, longest, words in ages:
        if stamp is not None and (now - stamp).total_seconds() > longest:
            return ValueError(f"{words} {longest:g} s")
    values = np.ravel(math.nan if (content := _content(result)) is None else content)
    if values.dtype.kind not in "fiub" or values.size != size:
        return ValueError(f"not {size} number(s)")
    outside = (values < tag.range[0]) | (values > tag.range[1])
    if outside.all():
        return ValueError(f"outside {tag.range[0]:g} to {tag.range[1]:g}")
    return np.where(outside, np.nan, values.astype(float))
