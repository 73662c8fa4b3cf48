"""Editing XMP. A packet that needs no change keeps its bytes."""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Iterator
from xml.dom import minidom
from xml.parsers.expat import ExpatError

_ORIENTATION = re.compile(rb"(tiff:Orientation(?:=[\"']|>))([0-9])")
_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_NOTE, _EXTENSION = "http://ns.adobe.com/xmp/note/", "HasExtendedXMP"
_BARE = (
    f'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="{_RDF}">'
    f'<rdf:Description rdf:about="" xmlns:xmpNote="{_NOTE}"/></rdf:RDF></x:xmpmeta>'
)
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
        # It loses the ancestors that declared its namespaces.
        for node in list(_named_nodes(description)):
            name = f"xmlns:{node.prefix}"
            if node.prefix not in (None, "xml", "xmlns") and not description.hasAttribute(name):
                description.setAttribute(name, node.namespaceURI or "")
        roots[0].appendChild(document.importNode(description, deep=True))
    return _serialise(document)


def split(packet: bytes, limit: int) -> tuple[bytes, bytes | None]:
    """A first packet within `limit` bytes, and a second with its largest properties if need be."""
    if len(packet) <= limit:
        return packet, None
    first, second = _parse(packet), _parse(packet)
    if first is None or second is None or not _descriptions(first):
        raise ValueError("the XMP is damaged, and too long for a JPEG; write a PNG, or strip it")
    note = _descriptions(first)[0]
    note.setAttribute("xmlns:xmpNote", _NOTE)
    note.setAttribute(f"xmpNote:{_EXTENSION}", "0" * 32)
    sizes: Counter[str] = Counter()
    for name, node in (pair for each in _descriptions(first) for pair in _properties(each)):
        is_attribute = isinstance(node, minidom.Attr)
        text = f' {node.name}="{node.value}"' if is_attribute else node.toxml()  # type: ignore[attr-defined]
        sizes[name] += len(text.encode())
    del sizes[_NOTE + _EXTENSION]
    moved, excess = set(), len(_serialise(first)) - limit
    for name, size in sizes.most_common():
        if excess <= 0:
            break
        moved.add(name)
        excess -= size
    _remove(first, moved.__contains__)
    if len(_serialise(first)) > limit:  # What is left is padding and empty descriptions.
        first = minidom.parseString(_BARE)
        note, moved = _descriptions(first)[0], set(sizes)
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
    roots = document.getElementsByTagNameNS(_RDF, "RDF")
    return [node for root in roots for node in root.childNodes if isinstance(node, minidom.Element)]


def _named_nodes(element: minidom.Element) -> Iterator[minidom.Element | minidom.Attr]:
    """It, the elements inside it, and all their attributes."""
    for each in (element, *element.getElementsByTagName("*")):
        yield each
        yield from each.attributes.values() if each.hasAttributes() else ()


def _properties(description: minidom.Element) -> list[tuple[str, minidom.Node]]:
    """The full name and node of each property, be it an attribute or an element."""
    nodes: list[minidom.Attr | minidom.Element] = [
        node
        for node in description.attributes.values()
        if node.namespaceURI not in (None, _RDF) and not node.name.startswith("xmlns")
    ]
    nodes += [node for node in description.childNodes if isinstance(node, minidom.Element)]
    return [(f"{node.namespaceURI}{node.localName}", node) for node in nodes]


def _remove(document: minidom.Document, is_unwanted: Callable[[str], bool]) -> list[str]:
    removed: list[str] = []
    for description in _descriptions(document):
        unwanted = {node: name for name, node in _properties(description) if is_unwanted(name)}
        removed += unwanted.values()
        # In one pass: `removeChild` would search the list for each.
        description.childNodes[:] = [n for n in description.childNodes if n not in unwanted]
        for node in unwanted:
            if isinstance(node, minidom.Attr):
                description.removeAttributeNode(node)
    # Some viewers search the bytes for a namespace, so its declaration alone would be a claim.
    nodes = list(_named_nodes(document.documentElement))  # type: ignore[arg-type]
    used = {node.namespaceURI for node in nodes}
    for node in nodes:
        if isinstance(node, minidom.Attr) and node.prefix == "xmlns" and node.ownerElement:
            is_claim = node.value.encode().startswith(tuple(_CLAIMING_NAMESPACES))
            if is_claim and node.value not in used:
                node.ownerElement.removeAttributeNode(node)
    return removed
