"""Editing XMP. A packet that needs no change keeps its bytes."""

import hashlib
import re
from collections.abc import Callable
from xml.dom import minidom
from xml.parsers.expat import ExpatError

_ORIENTATION = re.compile(rb"(tiff:Orientation(?:=[\"']|>))([0-9])")
_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_NOTE, _EXTENSION = "http://ns.adobe.com/xmp/note/", "HasExtendedXMP"
_GOOGLE = "http://ns.google.com/photos/"
# What a property claims that the file holds, by how its namespace and name begin.
_CLAIMS = {
    f"{_GOOGLE}1.0/camera/MotionPhoto": "motion photo",
    f"{_GOOGLE}1.0/camera/MicroVideo": "motion photo",
    f"{_GOOGLE}1.0/container/": "appended data",
    f"{_GOOGLE}1.0/depthmap/": "depth image",
    f"{_GOOGLE}1.0/focus/": "depth image",
    f"{_GOOGLE}1.0/image/": "second image",
    f"{_GOOGLE}1.0/audio/": "sound",
    f"{_GOOGLE}dd/1.0/": "depth image",
    "http://ns.xdm.org/photos/1.0/": "depth image",
    "http://ns.adobe.com/hdr-gain-map/": "gain map",
    "http://ns.apple.com/HDRGainMap/": "gain map",
    "http://ns.apple.com/depthData/": "depth image",
    "http://ns.apple.com/pixeldatainfo/": "second image",
}
_CLAIMING_NAMESPACES = {start[: start.rindex("/")].encode() for start in _CLAIMS}


def orientation(packet: bytes) -> int | None:
    """The orientation that the packet states."""
    return int(found[2]) if (found := _ORIENTATION.search(packet)) else None


def upright(packet: bytes) -> bytes:
    """The packet with its orientation reset."""
    return _ORIENTATION.sub(rb"\g<1>1", packet)


def without_claims(packet: bytes) -> tuple[bytes | None, list[str]]:
    """The packet without what describes data outside the image, and the names of that data."""
    if not any(namespace in packet for namespace in _CLAIMING_NAMESPACES):
        return packet, []
    if (document := _parse(packet)) is None:
        return None, ["damaged XMP"]
    removed = _remove(document, lambda name: name.startswith(tuple(_CLAIMS)))
    parts = {part for start, part in _CLAIMS.items() for name in removed if name.startswith(start)}
    named = sorted(parts - {"appended data"} or parts)
    return (_serialise(document) if removed else packet), named


def extension_id(packet: bytes) -> bytes | None:
    """The digest of the second packet, if a JPEG's first says that there is one."""
    found = re.search(_EXTENSION.encode() + rb"(?:=[\"']|>)\s*(\w{32})", packet)
    return found[1] if found else None


def merged(packet: bytes, extension: bytes) -> bytes:
    """One packet with the properties of both, and no mention of a second."""
    document, other = _parse(packet), _parse(extension)
    if document is None or not (roots := document.getElementsByTagNameNS(_RDF, "RDF")):
        return packet
    _remove(document, lambda name: name == _NOTE + _EXTENSION)
    for description in _descriptions(other) if other else []:
        roots[0].appendChild(document.importNode(description, deep=True))
    return _serialise(document)


def split(packet: bytes, limit: int) -> tuple[bytes, bytes | None]:
    """A first packet within `limit` bytes, and a second with its largest properties if need be."""
    if len(packet) <= limit:
        return packet, None
    first, second = _parse(packet), _parse(packet)
    if first is None or second is None or not _descriptions(first):
        raise ValueError("the XMP is damaged, and too long for a JPEG; write a PNG, or strip it")
    sizes = {name: size for each in _descriptions(first) for name, size, _ in _properties(each)}
    moved: set[str] = set()
    note = _descriptions(first)[0]
    note.setAttribute("xmlns:xmpNote", _NOTE)
    note.setAttribute(f"xmpNote:{_EXTENSION}", "0" * 32)
    for name in sorted(sizes, key=sizes.__getitem__, reverse=True):
        if len(_serialise(first)) <= limit:
            break
        moved.add(name)
        _remove(first, moved.__contains__)
    _remove(second, lambda name: name not in moved)
    extension = _serialise(second)
    digest = hashlib.md5(extension, usedforsecurity=False).hexdigest().upper()
    note.setAttribute(f"xmpNote:{_EXTENSION}", digest)
    return _serialise(first), extension


def _parse(packet: bytes) -> minidom.Document | None:
    # XMP has no use for entities, which can expand without bound.
    if b"<!DOCTYPE" in packet:
        return None
    try:
        document = minidom.parseString(packet.strip(b"\0 \r\n\t"))
        document.toxml()
    except (ExpatError, LookupError, ValueError, RecursionError):
        return None
    return document


def _serialise(document: minidom.Document) -> bytes:
    return "".join(node.toxml() for node in document.childNodes).encode()


def _descriptions(document: minidom.Document) -> list[minidom.Element]:
    """The top-level descriptions, each declaring the namespaces that it inherits."""
    found = []
    for root in document.getElementsByTagNameNS(_RDF, "RDF"):
        for node in root.childNodes:
            if isinstance(node, minidom.Element):
                for name, value in root.attributes.items():
                    if name.startswith("xmlns:") and value != _RDF and not node.hasAttribute(name):
                        node.setAttribute(name, value)
                found.append(node)
    return found


def _properties(description: minidom.Element) -> list[tuple[str, int, minidom.Node]]:
    """The full name, size and node of each property, be it an attribute or an element."""
    attributes = [
        (f"{node.namespaceURI}{node.localName}", len(node.value), node)
        for node in description.attributes.values()
        if node.namespaceURI not in (None, _RDF) and not node.name.startswith("xmlns")
    ]
    elements = [
        (f"{node.namespaceURI}{node.localName}", len(node.toxml()), node)
        for node in description.childNodes
        if isinstance(node, minidom.Element)
    ]
    return [*attributes, *elements]


def _remove(document: minidom.Document, is_unwanted: Callable[[str], bool]) -> list[str]:
    removed = []
    for description in _descriptions(document):
        for name, _, node in _properties(description):
            if is_unwanted(name):
                removed.append(name)
                if isinstance(node, minidom.Attr):
                    description.removeAttributeNode(node)
                else:
                    description.removeChild(node)  # type: ignore[type-var]
    # Some viewers search the bytes for a namespace, so its declaration alone would be a claim.
    for element in document.getElementsByTagName("*"):
        for name, namespace in element.attributes.items():
            prefix = name.removeprefix("xmlns:")
            is_claim = namespace.encode().startswith(tuple(_CLAIMING_NAMESPACES))
            if prefix != name and is_claim and not re.search(rf"[<\s]{prefix}:", element.toxml()):
                element.removeAttribute(name)
    return removed
