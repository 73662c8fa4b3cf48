"""IPTC records inside Photoshop's image resources, which is how JPEG and PNG hold them."""

import struct

PHOTOSHOP = b"Photoshop 3.0\0"
_RESOURCE, _IPTC = b"8BIM", b"\x04\x04"
_RECORD_START = b"\x1c"


def from_resources(data: bytes) -> bytes | None:
    """The records in a list of resources. Some writers store them bare."""
    if data.startswith(_RECORD_START):
        return data
    position = len(PHOTOSHOP) * data.startswith(PHOTOSHOP)
    while data.startswith(_RESOURCE, position) and position + 12 <= len(data):
        # The name is a length and its bytes, padded to an even size.
        start = position + 6 + (data[position + 6] + 2) // 2 * 2 + 4
        size = int.from_bytes(data[start - 4 : start], "big")
        if data.startswith(_IPTC, position + 4):
            return data[start : start + size] if 0 < size <= len(data) - start else None
        position = start + size + size % 2
    return None


def to_resources(records: bytes) -> bytes:
    """The inverse of `from_resources`."""
    return (
        _RESOURCE + _IPTC + struct.pack(">HI", 0, len(records)) + records + bytes(len(records) % 2)
    )
