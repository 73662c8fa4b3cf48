"""What can be told of an ICC profile without a colour engine."""

_SPACES = {1: b"GRAY", 3: b"RGB ", 4: b"CMYK"}
_XYB_NAME = "XYB_".encode("utf-16-be")


def describes(profile: bytes, channels: int) -> bool:
    """Whether it is one for gray, RGB or CMYK, as the channels say."""
    space = profile[16:20]
    return space == _SPACES[channels] or space not in _SPACES.values()


def is_xyb(profile: bytes | None) -> bool:
    """Whether it is jpegli's, under which the channels are nothing like red, green and blue."""
    return profile is not None and profile[16:20] == _SPACES[3] and _XYB_NAME in profile[:2048]
