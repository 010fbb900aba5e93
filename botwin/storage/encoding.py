"""Nested values with arrays in them, as bytes: JSON followed by raw numbers, and never a pickle."""

import json
import zlib
from typing import Any

import numpy as np

_ZLIB = b"x"  # how its streams begin, and no JSON does


def dumps(tree: Any) -> bytes:
    """Encode lists, dicts with text keys, numbers, text, bytes, None and NumPy arrays."""
    chunks: list[bytes] = []

    def array(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, bytes):
            chunks.append(value)
            return {"$array": ["bytes", len(value)]}
        kind = value.dtype.newbyteorder("<")
        chunks.append(value.astype(kind).tobytes())
        return {"$array": [kind.str, list(value.shape)]}

    body = b"\n".join([json.dumps(tree, default=array).encode(), b"".join(chunks)])
    return _checked(body)


def compressed(data: bytes) -> bytes:
    """Return what `dumps` gave in less space, for `loads` all the same."""
    return _checked(zlib.compress(data[4:], level=1))


def _checked(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little") + body


def loads(data: bytes) -> Any:
    """Undo `dumps`. Raises ValueError if the bytes are damaged."""
    if zlib.crc32(data[4:]) != int.from_bytes(data[:4], "little"):
        raise ValueError("its checksum is wrong")
    body = zlib.decompress(data[4:]) if data[4:5] == _ZLIB else data[4:]
    text, _, numbers = body.partition(b"\n")
    start = 0

    def array(value: dict[str, Any]) -> Any:
        nonlocal start
        if list(value) != ["$array"]:
            return value
        kind, shape = value["$array"]
        if kind == "bytes":
            start += shape
            return numbers[start - shape : start]
        flat = np.frombuffer(numbers, kind, int(np.prod(shape)), start)
        start += flat.nbytes
        return flat.reshape(shape).copy()

    return json.loads(text, object_hook=array)
