"""What the package raises and warns about a JPEG."""


class JpegError(ValueError):
    """The input is not a JPEG that can be decoded. The message names the cause."""


class JpegWarning(UserWarning):
    """A damaged JPEG was decoded as far as its data goes."""


# What one bad file can raise; torch reports a failed allocation as a RuntimeError.
FILE_ERRORS = (ValueError, OSError, MemoryError, RuntimeError)
