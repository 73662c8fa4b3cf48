"""`lerag ui` in headless Chromium. Server and browser share a network that has only loopback.

Run as a script, this file is that visit, and each `visit_` function is a step of it.
"""

import base64
import io
import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
from extras import needs, needs_file
from isolation import run_isolated
from PIL import Image
from samples import encode, exif, reopened, scene, tensor

import lerag_torch as lerag

HAND_OVER = """([kind, bytes]) => {
    const data = new DataTransfer();
    data.items.add(new File([new Uint8Array(bytes)], "photo.jpg"));
    const event = kind === "drop" ? new DragEvent(kind, {dataTransfer: data, bubbles: true})
        : new ClipboardEvent(kind, {clipboardData: data, bubbles: true});
    document.body.dispatchEvent(event);
}"""
COPIED_SIZE = """async () => {
    const [item] = await navigator.clipboard.read();
    const bitmap = await createImageBitmap(await item.getType("image/png"));
    return [bitmap.width, bitmap.height];
}"""
PHOTO = encode(scene(), quality=15, exif=exif(Make="Maker", Orientation=6))
LARGE = encode(scene().resize((1500, 1400)), quality=15)


def page_with_a_picture():
    image = Image.new("RGB", (400, 300), (240, 240, 244))
    image.paste(reopened(scene(), quality=15), (101, 37))
    return encode(image, "PNG")


def upload(page, **files):
    listed = [{"name": n.replace("_", "."), "mimeType": "", "buffer": b} for n, b in files.items()]
    page.set_input_files("#file", listed)


def settle(page):
    page.wait_for_selector("#controls:not([disabled])")
    page.wait_for_selector("#working", state="hidden")


def downloaded(page, button="#download"):
    with page.expect_download() as download:
        page.click(button)
    return download.value.suggested_filename, Path(download.value.path()).read_bytes()


def assert_shows(image, source, **options):
    expected = lerag.restore(source, "fast", "cpu", **options)
    torch.testing.assert_close(tensor(image.convert("RGB")), expected, atol=1.5 / 255, rtol=0)


def canvas(page, name):
    address = page.evaluate(f"document.getElementById('{name}').toDataURL()")
    return Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2])))


def visit_each_way_in(page, requests):
    page.get_by_role("button", name="Try a sample").click()
    for kind in ("drop", "paste"):
        settle(page)
        page.evaluate(HAND_OVER, [kind, list(PHOTO)])
    settle(page)
    assert page.locator("#list span").all_inner_texts() == ["sample.jpg", "photo.jpg", "photo.jpg"]
    assert page.inner_text("#status") == "Saved as JPEG at quality 15."
    assert page.input_value("#strength") == str(lerag.analyse(PHOTO).strength)
    assert_shows(canvas(page, "before"), PHOTO, strength=0)
    assert_shows(canvas(page, "after"), PHOTO)


def visit_the_viewer(page, requests):
    upload(page, photo_jpg=PHOTO)
    settle(page)
    room, fitted = (page.locator(each).bounding_box() for each in ("#viewer", "#after"))
    assert room["height"] - 40 < fitted["height"] <= room["height"] and room["width"] > 900
    page.click("#actual")
    box = page.locator("#after").bounding_box()
    assert (box["width"], box["height"]) == (224, 240)
    for target, options in ((room["width"] - 1, {"strength": 0}), (1, {})):
        handle = page.locator("#divider").bounding_box()
        page.mouse.move(handle["x"] + 7, 200), page.mouse.down()
        page.mouse.move(target, 200), page.mouse.up()
        assert_shows(Image.open(io.BytesIO(page.screenshot(clip=box))), PHOTO, **options)

    page.mouse.move(box["x"] + 40, box["y"] + 30)
    page.mouse.wheel(0, -600)
    page.wait_for_selector("#zoom:text('400%')")
    zoomed = page.locator("#after").bounding_box()
    assert (zoomed["x"], zoomed["y"]) == pytest.approx((box["x"] - 120, box["y"] - 90), abs=3)
    pixels = tensor(
        Image.open(io.BytesIO(page.screenshot(clip=zoomed | {"width": 80, "height": 80})))
    )
    assert torch.equal(pixels[:, ::4, ::4], pixels[:, 3::4, 3::4])
    page.mouse.down(), page.mouse.move(box["x"] + 10, box["y"] + 10), page.mouse.up()
    moved = page.locator("#after").bounding_box()
    assert (moved["x"], moved["y"]) == (zoomed["x"] - 30, zoomed["y"] - 20)


def visit_by_keyboard(page, requests):
    page.on("filechooser", lambda _: None)  # Takes a moment to have effect.
    page.keyboard.press("Tab"), page.keyboard.press("Tab")
    assert (focused := page.evaluate("document.activeElement.id")) == "choose", focused
    with page.expect_file_chooser() as chooser:
        page.keyboard.press("Enter")
    chooser.value.set_files({"name": "a.jpg", "mimeType": "", "buffer": PHOTO})
    settle(page)
    page.focus("#viewer")
    for key in ("1", "+", "Tab", "ArrowLeft"):
        page.keyboard.press(key)
    assert page.inner_text("#zoom") == "200%"
    assert page.get_by_role("slider", name="Divider").get_attribute("aria-valuenow") == "45"
    unnamed = r"- (button|slider|checkbox|combobox|img|progressbar)(?! \")"
    assert not re.search(unnamed, page.locator("body").aria_snapshot())


def visit_the_outlines(page, requests):
    upload(page, page_png=page_with_a_picture())
    settle(page)
    assert page.inner_text("#status").startswith("A 240x224 picture at x 101, y 37, saved as JPEG")
    assert page.locator("#outlines div").is_hidden()
    page.click("#actual"), page.check("#outline")
    image, box = (page.locator(each).bounding_box() for each in ("#after", "#outlines div"))
    assert box == {"x": image["x"] + 101, "y": image["y"] + 37, "width": 240, "height": 224}


def visit_stale_work_and_cancel(page, requests):
    upload(page, large_jpg=LARGE)
    settle(page)
    page.click("#actual")
    before, requests[:] = tensor(canvas(page, "after")), []
    with page.expect_response(re.compile("strength=90")) as first:
        page.evaluate(
            """() => { for (let value = 50; value <= 90; value++) {
                strength.value = value; strength.dispatchEvent(new Event("input")); } }"""
        )
    page.get_by_role("button", name="Cancel").click()
    tile = json.loads(first.value.headers["x-tile"])
    assert tile["y"] <= 700 <= tile["y"] + tile["height"] and 700 < tile["x"] < 1200
    assert {re.search(r"strength=(\d+)", each)[1] for each in requests} == {"50", "90"}
    page.wait_for_timeout(1500)
    assert 0 < page.evaluate("progress.value") < 1 and len(requests) < tile["total"]
    page.get_by_role("button", name="Resume").click()
    settle(page)
    assert not torch.equal(tensor(canvas(page, "after")), before)


def visit_download_copy_and_zip(page, requests):
    upload(page, photo_jpg=PHOTO, bad_png=b"text", photo_png=page_with_a_picture())
    settle(page)
    page.fill("#strength", "80"), page.fill("#texture", "40")
    page.select_option("#format", "tiff")
    name, data = downloaded(page)
    assert name == "photo.restored.tif" and b"Maker" in data
    assert_shows(Image.open(io.BytesIO(data)), PHOTO, strength=80, texture=40)
    page.click("#copy")
    page.wait_for_selector("#notice:text('Copied')")
    assert page.evaluate(COPIED_SIZE) == [224, 240]
    with zipfile.ZipFile(io.BytesIO(downloaded(page, "#zip")[1])) as archive:
        assert archive.namelist() == ["photo.restored.tif", "photo (2).restored.tif"]
        assert archive.read("photo.restored.tif") == data
    page.get_by_role("button", name="Remove photo.jpg").click()
    assert page.locator("#list small").all_inner_texts() == ["Failed", "Done"]


def visit_errors(page, requests):
    upload(page, photo_jpg=PHOTO)
    settle(page)
    upload(page, cut_jpg=PHOTO[:-300])
    message = page.wait_for_selector("#error").inner_text()
    assert message.startswith("cut.jpg: truncated") and "allow_damaged" not in message
    assert page.inner_text("#status") == "" and page.locator("#after").is_hidden()
    page.get_by_role("button", name="Restore what is left").click()
    settle(page)
    assert "decoding what is there" in page.inner_text("#status")


def visit_on_a_phone_in_the_dark(page, requests):
    def brightness():
        return float(tensor(Image.open(io.BytesIO(page.screenshot()))).mean())

    page.set_viewport_size({"width": 360, "height": 740})
    light = brightness()
    page.emulate_media(color_scheme="dark")
    assert brightness() < 0.3 < 0.8 < light
    page.click("#theme")
    assert brightness() > 0.8
    upload(page, photo_jpg=PHOTO)
    settle(page)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.locator("#after").bounding_box()["width"] > 300


VISITS = [each for name, each in list(globals().items()) if name.startswith("visit_")]


def browse(chromium):
    from playwright.sync_api import sync_playwright

    command = [sys.executable, "-m", "lerag_torch", "ui", "--no-browser", "--preset", "fast"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server,
        sync_playwright() as driver,
    ):
        try:
            address = server.stdout.readline().split()[1]
            assert address.startswith("http://127.0.0.1:")
            browser = driver.chromium.launch(executable_path=chromium)
            for visit in VISITS:
                page = browser.new_page(permissions=["clipboard-read", "clipboard-write"])
                page.set_default_timeout(60000)
                requests, everything, faults = [], [], []
                page.on(
                    "request",
                    lambda each, lists=(requests, everything): [n.append(each.url) for n in lists],
                )
                page.on("pageerror", lambda error, faults=faults: faults.append(error))
                page.goto(address)
                visit(page, requests)
                assert not faults, faults
                assert all(url.removeprefix("blob:").startswith(address) for url in everything)
                page.close()
                print(visit.__name__)
        finally:
            server.terminate()


def test_the_page():
    needs("flask"), needs("playwright")
    visited = run_isolated([sys.executable, __file__, needs_file("chromium")])
    assert visited.split() == [each.__name__ for each in VISITS]


@pytest.fixture
def post():
    needs("flask")
    from lerag_torch.pipeline.single import Settings
    from lerag_torch.ui.server import create_app

    client = create_app(Settings(True, "fast")).test_client()
    return lambda path, **options: client.post(
        path, **{"content_type": "application/octet-stream"} | options
    )


def test_other_sites_cannot_use_the_server(post):
    key = post("/restore", data=PHOTO).json["key"]
    for path in ("/restore", f"/restore/{key}/file", "/restore/zip"):
        assert post(path, data=PHOTO, headers={"Host": "other.test"}).status_code == 400
        assert post(path, data=PHOTO, content_type="text/plain").status_code == 415
    assert post(f"/restore/{key}/file?strength=500").status_code == 422


def test_a_download_computes_nothing_again_and_old_images_are_dropped(post, monkeypatch):
    from lerag_torch.ui import open_image, server

    key = post("/restore", data=PHOTO).json["key"]
    post(f"/restore/{key}/tile?strength=60")
    monkeypatch.delattr(open_image, "restore_together")
    for image_format in ("png", "webp"):
        data = post(f"/restore/{key}/file?strength=60&format={image_format}").data
        assert_shows(Image.open(io.BytesIO(data)), PHOTO, strength=60)
    monkeypatch.setattr(server, "_KEPT_PIXELS", 240 * 224)
    post("/restore", data=PHOTO)
    assert post(f"/restore/{key}/before").status_code == 410


if __name__ == "__main__":
    browse(sys.argv[1])
