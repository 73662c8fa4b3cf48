"""Put a sample picture through what the web does to it, restore it, and write before and after."""

import argparse
import io
import math
from pathlib import Path

import skimage.data
from PIL import Image, ImageDraw, ImageFont

import lerag_torch as lerag
from lerag_torch.output.comparison import side_by_side
from lerag_torch.support.images import encode_jpeg, from_pillow

FIRST_QUALITY, SCALE, LAST_QUALITY = 22, 1.3, 85


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, nargs="?", default=Path("demo.png"))
    output = parser.parse_args().output
    # NASA's portrait of Eileen Collins, in the public domain.
    original = Image.fromarray(skimage.data.astronaut()).resize(
        (400, 400), Image.Resampling.LANCZOS
    )
    pen = ImageDraw.Draw(original)
    pen.rectangle((0, 138, 400, 170), (250, 232, 170))
    pen.text((102, 142), "Saved, resized, saved", (20, 20, 60), ImageFont.load_default(16))

    size = (round(original.width * SCALE), round(original.height * SCALE))
    posted = Image.open(io.BytesIO(encode_jpeg(from_pillow(original), FIRST_QUALITY)))
    data = encode_jpeg(from_pillow(posted.resize(size)), LAST_QUALITY)
    truth, panels = from_pillow(original.resize(size)) / 255, {}
    for name, strength in (("Before", 0), ("Restored", None)):
        image = lerag.restore(data, strength=strength).cpu()
        print(caption := f"{name}: {-10 * math.log10((image - truth).square().mean()):.2f} dB")
        panels[caption] = image[:, 50:220, 124:344].repeat_interleave(2, 1).repeat_interleave(2, 2)
    side_by_side(panels).save(output)
    print(f"{lerag.analyse(data)}\nWrote {output}")


if __name__ == "__main__":
    main()
