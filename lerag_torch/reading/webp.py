"""What a WebP file's header says about its loss, which Pillow does not pass on."""

from statistics import fmean

# After the frame's tag, its start code and its size.
_HEADER_START, _HEADER_BYTES = 10, 64
# Fitted to the error in luma of photos, against that of libjpeg.
_QUANTIZER_AT_LEVEL_1, _EXPONENT, _LEAST_LEVEL = 46, 1.4, 0.07


def stated_level(data: bytes) -> float | None:
    """The level at which libjpeg would do about as much harm; None if the file is lossless."""
    if (quantizer := quantizer_of(data)) is None:
        return None
    return max(float((max(quantizer, 0) / _QUANTIZER_AT_LEVEL_1) ** _EXPONENT), _LEAST_LEVEL)


def quantizer_of(data: bytes) -> float | None:
    """The mean of a valid file's quantizer indices, from 0 to 127; None if it is lossless."""
    position = 12
    while position + 8 <= len(data) and data[position : position + 4] not in (b"VP8 ", b"VP8L"):
        size = int.from_bytes(data[position + 4 : position + 8], "little")
        position += 8 + size + size % 2
    if data[position : position + 4] != b"VP8 ":
        return None
    start = position + 8 + _HEADER_START
    return _mean_index(_Bits(data[start : start + _HEADER_BYTES]))


class _Bits:
    """VP8's arithmetic code, where every bit is as likely to be 0 as 1."""

    def __init__(self, data: bytes) -> None:
        self.value, self.range = int.from_bytes(data.ljust(_HEADER_BYTES, b"\0"), "big"), 255
        self.shift = 8 * (_HEADER_BYTES - 1)

    def number(self, bits: int = 1) -> int:
        result = 0
        for _ in range(bits):
            split = (self.range + 1) // 2
            bit = self.value >= split << self.shift
            self.value -= bit * split << self.shift
            self.range = self.range - split if bit else split
            if self.range < 128:
                self.range, self.shift = 2 * self.range, self.shift - 1
            result = 2 * result + bit
        return result

    def optional(self, count: int, bits: int) -> list[int]:
        """Signed numbers, each of which may be left out for 0."""
        return [self.number() and self.number(bits) * (1 - 2 * self.number()) for _ in range(count)]


def _mean_index(bits: _Bits) -> float:
    """The fields come in the order of RFC 6386, section 19.2."""
    is_absolute, segments = 0, [0]
    bits.number(2)
    if bits.number():
        has_map, has_values = bits.number(), bits.number()
        if has_values:
            is_absolute, segments = bits.number(), bits.optional(4, 7)
            bits.optional(4, 6)
        for _ in range(3 * has_map):
            bits.number(8 * bits.number())
    bits.number(10)
    if bits.number() and bits.number():
        bits.optional(8, 6)
    bits.number(2)
    return fmean(segments) + (0 if is_absolute else bits.number(7))
