"""What the package raises and warns about an input."""


class JpegError(ValueError):
    """The input is not an image that can be decoded. The message names the cause."""


class JpegWarning(UserWarning):
    """An image was decoded, but it may be damaged, or a part of its file was left behind."""


class HelperError(OSError):
    """No JPEG can be read on this installation, whatever the file."""


# What one bad file can raise; torch reports a failed allocation as a RuntimeError.
FILE_ERRORS = (ValueError, OSError, MemoryError, RuntimeError)
