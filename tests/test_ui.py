"""`lerag ui` in headless Chromium. Server and browser share a network that has only loopback."""

import json
import subprocess
import sys
from pathlib import Path

import torch
from extras import needs, needs_file
from isolation import run_isolated
from PIL import Image
from samples import encode, exif, reopened, scene, tensor

import lerag_torch as lerag

DROP = """bytes => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([new Uint8Array(bytes)], "photo.jpg"));
    document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}));
}"""


def browse(folder, chromium):
    from playwright.sync_api import expect, sync_playwright

    command = [sys.executable, "-m", "lerag_torch", "ui", "--no-browser", "--preset", "fast"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server,
        sync_playwright() as driver,
    ):
        try:
            seen = {"address": server.stdout.readline().split()[1], "requests": []}
            page = driver.chromium.launch(executable_path=chromium).new_page()
            page.on("request", lambda request: seen["requests"].append(request.url))
            page.goto(seen["address"])
            page.set_input_files("#file", folder / "bad.png")
            seen["error"] = page.wait_for_selector("#error").inner_text()

            page.evaluate(DROP, list((folder / "photo.jpg").read_bytes()))
            page.wait_for_selector("#viewer")
            seen |= {
                "status": page.inner_text("#status"),
                "strength": page.input_value("#strength"),
            }
            for split in ("0", "100"):
                page.fill("#split", split)
                page.locator("#pair").screenshot(path=folder / f"split_{split}.png")
            page.select_option("#zoom", "2")
            seen["zoomed"] = page.locator("#after").bounding_box()["width"]

            shown = page.get_attribute("#after", "src")
            page.fill("#strength", "80")
            expect(page.locator("#after")).not_to_have_attribute("src", shown, timeout=60000)
            with page.expect_download() as download:
                page.click("#download")
            download.value.save_as(folder / download.value.suggested_filename)
            print(json.dumps(seen))
        finally:
            server.terminate()


def test_the_page(tmp_path):
    needs("flask"), needs("playwright")
    damaged = reopened(scene(), quality=15).resize((300, 280))
    (source := tmp_path / "photo.jpg").write_bytes(
        encode(damaged, quality=90, exif=exif(Make="Maker"))
    )
    (tmp_path / "bad.png").write_text("no image")
    seen = json.loads(run_isolated([sys.executable, __file__, tmp_path, needs_file("chromium")]))

    assert seen["address"].startswith("http://127.0.0.1:")
    assert all(url.removeprefix("blob:").startswith(seen["address"]) for url in seen["requests"])
    assert seen["error"].startswith("bad.png: this is no known kind of image")
    history = lerag.analyse(source)
    assert (seen["status"], seen["strength"]) == (f"photo.jpg: {history}", str(history.strength))
    for split, strength in (("0", None), ("100", 0)):
        shown = tensor(Image.open(tmp_path / f"split_{split}.png").convert("RGB"))[:, :280, 2:298]
        expected = lerag.restore(source, "fast", "cpu", strength)[..., 2:298]
        torch.testing.assert_close(shown, expected, atol=1 / 255, rtol=0)
    assert seen["zoomed"] == 600
    result = Image.open(tmp_path / "photo.restored.png")
    torch.testing.assert_close(
        tensor(result), lerag.restore(source, "fast", "cpu", 80), atol=1 / 255, rtol=0
    )
    assert "Maker" in result.getexif().values()


def test_other_sites_cannot_use_the_server():
    needs("flask")
    from lerag_torch.integrations.ui import create_app
    from lerag_torch.pipeline.single import Settings

    client, data = create_app(Settings(True, "fast")).test_client(), encode(scene())
    ours = {"data": data, "content_type": "application/octet-stream"}
    assert client.post("/restore", **ours).status_code == 200
    assert client.post("/restore", **ours, headers={"Host": "other.test"}).status_code == 400
    assert client.post("/restore", data=data, content_type="text/plain").status_code == 415
    assert client.post("/restore?strength=500", **ours).status_code == 422


if __name__ == "__main__":
    browse(Path(sys.argv[1]), sys.argv[2])
