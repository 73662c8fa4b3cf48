"""Images and JPEG files that the tests generate."""

import io
import struct
import tempfile
from functools import cache
from pathlib import Path

import jpeglib
import numpy as np
import scipy.fft
import skimage.data
import torch
from PIL import Image, ImageOps


@cache
def _astronaut():
    return skimage.data.astronaut()


def photo(height=48, width=64, mode="RGB"):
    return Image.fromarray(_astronaut()[60 : 60 + height, 150 : 150 + width]).convert(mode)


def tensor(image):
    return torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1) / 255


def encode(image, image_format="JPEG", **options):
    file = io.BytesIO()
    image.save(file, image_format, **options)
    return file.getvalue()


def reopened(image, image_format="JPEG", **options):
    return Image.open(io.BytesIO(encode(image, image_format, **options)))


def cropped(image, top, left):
    return image.crop((left, top, *image.size))


@cache
def scene(mode="RGB"):
    """A picture that is large enough to analyse. Shrinking has wiped out any JPEG history."""
    return Image.fromarray(_astronaut()).resize((240, 224), Image.Resampling.LANCZOS).convert(mode)


def pillow_decode(data):
    image = ImageOps.exif_transpose(Image.open(io.BytesIO(data)))
    return tensor(image.convert("L" if image.mode == "L" else "RGB"))


def libjpeg_encode(image, sampling=None, flags=(), backend="turbo210", quality=80):
    """Files that Pillow cannot write."""
    with jpeglib.version(backend), tempfile.TemporaryDirectory() as folder:
        jpeg = jpeglib.from_spatial(np.array(image))
        if sampling is not None:
            jpeg.samp_factor = np.array(sampling)
        jpeg.write_spatial(f"{folder}/a.jpg", qt=quality, flags=list(flags))
        return Path(folder, "a.jpg").read_bytes()


def segment(marker, payload):
    return struct.pack(">BBH", 0xFF, marker, len(payload) + 2) + payload


def with_segments(data, *segments):
    return data[:2] + b"".join(segments) + data[2:]


def without_segments(data, marker):
    position = 2
    while data[position + 1] != 0xDA:
        end = position + 2 + int.from_bytes(data[position + 2 : position + 4], "big")
        if data[position + 1] == marker:
            data, end = data[:position] + data[end:], position
        position = end
    return data


def patched(data, marker, offset, replacement):
    """Overwrite bytes, counting from the marker's own first byte."""
    start = data.index(bytes([0xFF, marker])) + offset
    return data[:start] + replacement + data[start + len(replacement) :]


def exif(**tags):
    from PIL.ExifTags import Base

    result = Image.Exif()
    result.update({Base[name].value: value for name, value in tags.items()})
    return result


def psnr(image, truth):
    return float(-10 * (image.detach().cpu() - truth).square().mean().log10())


def steps_from_centres(plane, indices, tables):
    """Each coefficient's distance from its bin's centre, by SciPy's DCT."""
    blocks = plane.detach().cpu().double().numpy()
    blocks = blocks.reshape(len(blocks), -1, 8, blocks.shape[2] // 8, 8).transpose(0, 1, 3, 2, 4)
    coefficients = scipy.fft.dctn(blocks, axes=(3, 4), norm="ortho")
    return np.abs(coefficients / tables.cpu().numpy()[:, None, None] - indices.cpu().numpy())
