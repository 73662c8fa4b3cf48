"""The ways in which pictures travel. Each journey turns an original into a last file."""

import base64
import io
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from PIL import Image, ImageDraw, ImageEnhance, ImageFilter, ImageFont

Edit = Callable[[Image.Image], Image.Image]
_LANCZOS, _BICUBIC = Image.Resampling.LANCZOS, Image.Resampling.BICUBIC
_PROSE = "Every pixel of this text must come back exactly as the browser drew it. "


def saved(image: Image.Image, how: str) -> bytes:
    """`how` is a JPEG quality, png, gif, or webp and a quality."""
    kind, _, quality = how.partition(" ") if how[0].isalpha() else ("jpeg", "", how)
    if kind == "gif":
        kind, image = "png", image.quantize(palette=image.quantize(128))
    image.save(file := io.BytesIO(), kind, **({"quality": int(quality)} if quality else {}))
    return file.getvalue()


def opened(data: bytes) -> Image.Image:
    return Image.open(io.BytesIO(data)).convert("RGB")


class Journey(NamedTuple):
    """The first save, what was done to its pixels, and the last save."""

    first: str
    edit: Edit
    last: str

    def of(self, original: Image.Image) -> tuple[bytes, Image.Image]:
        """The last file, and the original under the same edit."""
        return saved(self.edit(opened(saved(original, self.first))), self.last), self.edit(original)


def resized(scale: float, kernel: Image.Resampling = _BICUBIC, cut: int = 0) -> Edit:
    def edit(image: Image.Image) -> Image.Image:
        width, height = (round(side * scale) for side in image.size)
        return image.resize((width, height), kernel).crop((cut, cut // 2, width - cut, height))

    return edit


def turned(image: Image.Image) -> Image.Image:
    return image.rotate(2.5, _BICUBIC).crop((14, 14, image.width - 14, image.height - 14))


def graded(image: Image.Image) -> Image.Image:
    return ImageEnhance.Contrast(ImageEnhance.Color(image).enhance(1.3)).enhance(1.2)


def with_caption(image: Image.Image) -> Image.Image:
    sheet = Image.new("RGB", (image.width, image.height + 43), "white")
    sheet.paste(image)
    pen = ImageDraw.Draw(sheet)
    pen.text((6, image.height + 12), "Written underneath", "black", ImageFont.load_default(17))
    pen.text(
        (9, 9), "AND ON TOP", "white", ImageFont.load_default(24), stroke_width=2, stroke_fill=0
    )
    return sheet


def as_collage(image: Image.Image) -> Image.Image:
    sheet = Image.new("RGB", (2 * image.width + 27, image.height + 18), (30, 30, 30))
    sheet.paste(image, (9, 9))
    sheet.paste(image.transpose(Image.Transpose.FLIP_LEFT_RIGHT), (image.width + 18, 9))
    return sheet


@contextmanager
def chromium() -> Iterator[Any]:
    """The system's, through Playwright."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=shutil.which("chromium"))


def screenshot(browser: Any, ratio: float, zoom: float = 1, is_dark: bool = False) -> Edit:
    """Of an article that shows the picture, on a screen of this pixel ratio."""

    def edit(image: Image.Image) -> Image.Image:
        size = {"width": image.width + 240, "height": image.height + 120}
        page = browser.new_page(viewport=size, device_scale_factor=ratio)
        colours = "background:#20232a;color:#dde" if is_dark else "background:#fff;color:#222"
        source = base64.b64encode(saved(image, "png")).decode()
        page.set_content(
            f'<body style="{colours};font:15px sans-serif;margin:15px"><h3>A picture in a page</h3>'
            f'<img style="float:right;margin:3px 0 10px 14px;width:{round(image.width * zoom)}px" '
            f'src="data:image/png;base64,{source}">{_PROSE * 30}'
        )
        shot = opened(page.screenshot())
        page.close()
        return shot

    return edit


def journeys(browser: Any) -> dict[str, Journey]:
    return {
        "screenshot": Journey("30", screenshot(browser, 1), "png"),
        "screenshot at 125%": Journey("30", screenshot(browser, 1.25, is_dark=True), "png"),
        "screenshot at 200%": Journey("30", screenshot(browser, 2), "png"),
        "screenshot, picture at 90%": Journey("30", screenshot(browser, 1, 0.9), "png"),
        "screenshot at 150%, as JPEG": Journey("30", screenshot(browser, 1.5), "85"),
        "caption": Journey("25", with_caption, "png"),
        "collage": Journey("30", as_collage, "png"),
        "pixels doubled": Journey("30", resized(2, Image.Resampling.NEAREST), "png"),
        "enlarged, cropped, as JPEG": Journey("30", resized(1.4, _LANCZOS, 13), "88"),
        "shrunk to 80%": Journey("30", resized(0.8, _LANCZOS), "png"),
        "shrunk to 80%, as WebP": Journey("30", resized(0.8, _LANCZOS), "webp 75"),
        "turned": Journey("30", turned, "90"),
        "graded": Journey("30", graded, "90"),
        "sharpened": Journey(
            "40", lambda image: image.filter(ImageFilter.UnsharpMask(1, 110, 0)), "85"
        ),
        "dithered": Journey("30", resized(0.9), "gif"),
        "WebP alone": Journey("png", resized(1), "webp 50"),
    }
