"""What EXIF says of orientation and resolution, and the changes that an output needs."""

import struct

from .directories import EXIF_DIRECTORY, RATIONAL, SHORT, Directory, Field, Structure

CENTIMETRES_PER_INCH = 2.54
ORIENTATION, X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT = 0x112, 0x11A, 0x11B, 0x128
_PIXEL_WIDTH, _PIXEL_HEIGHT = 0xA002, 0xA003
_CHROMA_POSITIONING, _COSITED = 0x213, 2
_NO_UNIT, _INCH, _CENTIMETRE = 1, 2, 3
# Tags of the first directory that say how a file stores its image, or that `Metadata` holds apart.
_STORAGE_TAGS = {
    *range(254, 267),
    *(273, 277, 278, 279, 280, 281, 284, 288, 289, 290, 291, 292, 293, 297, 317),
    *range(320, 337),
    *range(338, 533),
    *(700, 33723, 34377, 34675, 37724, 50706, 50707),
}


class Exif(Structure):
    """The TIFF structure inside an EXIF segment, or a TIFF file's own."""

    def orientation(self) -> float | None:
        return self.number(self.root.get(ORIENTATION))

    def says_cosited(self) -> bool:
        return self.number(self.root.get(_CHROMA_POSITIONING)) == _COSITED

    def dpi(self) -> tuple[float, float] | None:
        across, down, unit = (
            self.number(self.root.get(tag)) for tag in (X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT)
        )
        unit = unit or _INCH
        if not across or not down or unit not in (_INCH, _CENTIMETRE) or not min(across, down) > 0:
            return None
        scale = CENTIMETRES_PER_INCH if unit == _CENTIMETRE else 1
        return (across * scale, down * scale) if max(across, down) < 2**16 else None

    def descriptive_tags(self) -> Directory:
        """The first directory, less what is true only of one file's way of storing pixels."""
        return {tag: field for tag, field in self.root.items() if tag not in _STORAGE_TAGS}

    def resolution_tags(self, dpi: tuple[float, float] | None) -> Directory:
        """The three tags that baseline TIFF requires. Without `dpi`, they say "square pixels"."""
        across, down = (round(value * 100) for value in dpi or (1, 1))
        return {
            X_RESOLUTION: self.integers(RATIONAL, across, 100),
            Y_RESOLUTION: self.integers(RATIONAL, down, 100),
            RESOLUTION_UNIT: self.integers(SHORT, _INCH if dpi else _NO_UNIT),
        }

    def upright(self, swapped: bool) -> bytes:
        """The data for the image once it is turned, patched in place."""
        data = bytearray(self.data)
        if isinstance(field := self.root.get(ORIENTATION), Field) and field.entry:
            struct.pack_into(self.order + "HIHH", data, field.entry + 2, SHORT, 1, 1, 0)
        camera = self.root.get(EXIF_DIRECTORY)
        pairs = [(self.root, X_RESOLUTION, Y_RESOLUTION), (camera, _PIXEL_WIDTH, _PIXEL_HEIGHT)]
        for directory, *tags in pairs if swapped else ():
            fields = [directory.get(tag) for tag in tags] if isinstance(directory, dict) else []
            entries = [each.entry for each in fields if isinstance(each, Field) and each.entry]
            if len(entries) == 2:
                one, other = (slice(entry + 2, entry + 12) for entry in entries)
                data[one], data[other] = data[other], data[one]
        if self.root:
            # The thumbnail was not turned, so the link to its directory goes.
            first = self._unpack("I", 4)
            link = first + 2 + 12 * self._unpack("H", first)
            data[link : link + 4] = bytes(len(data[link : link + 4]))
        return bytes(data)
