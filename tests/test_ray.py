import json
import os
import sys

import numpy as np
import pytest
import torch
from extras import needs
from isolation import run_isolated
from PIL import Image
from samples import encode, photo, tensor
from test_docs import ROOT, blocks

import lerag_torch as lerag

SCRIPT = """
import json, os, sys
from pathlib import Path
import numpy as np
import ray
from lerag_torch.integrations.ray import decode_dataset, restore_folder

root = Path(sys.argv[1])
ray.init(num_cpus=2, include_dashboard=False, _node_ip_address="127.0.0.1",
         object_store_memory=200_000_000)
os.chdir(root)
exec(sys.argv[2])  # The manual's sample, which leaves its rows in `report`.
files = report.take_all()
restored = restore_folder("mixed", "again", preset="fast", strength=30).take_all()
paths = [path for path in root.rglob("*.jpg") if path.stem != "old"]
items = [{"name": path.stem, "bytes": path.read_bytes()} for path in paths]
rows = decode_dataset(ray.data.from_items(items, override_num_blocks=1), preset="fast").take_all()
np.savez(root / "images.npz", **{row["name"]: row["image"] for row in rows})
errors = {row["name"]: row["error"] for row in rows}
(root / "report.json").write_text(json.dumps([files, errors, restored]))
"""


def test_a_folder_and_a_dataset_on_a_local_cluster(tmp_path):
    needs("ray")
    data = encode(photo(), quality=20)
    contents = {
        "photos/sub/new.jpg": data,
        "photos/done.jpg": encode(photo(9, 8, "L")),
        "photos/bad.jpg": b"text",
        "photos/.Trash-1000/old.jpg": data,
        "mixed/a.png": encode(photo(), "PNG"),
        "restored/done.png": b"from an earlier run",
    }
    for name, content in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    # Ray's defaults probe outside addresses.
    (sample,) = (
        each for each in blocks(ROOT / "docs/pipelines.md", "python") if "import ray" in each
    )
    run_isolated([sys.executable, "-c", SCRIPT, tmp_path, sample], RAY_USAGE_STATS_ENABLED="0")

    files, errors, (restored,) = json.loads((tmp_path / "report.json").read_text())
    bad, done, new = sorted(files, key=lambda row: row["path"])
    assert [row["status"] for row in (bad, done, new)] == ["failed", "skipped", "decoded"]
    assert "bad.jpg: not a JPEG" in bad["error"]
    assert (tmp_path / "restored/done.png").read_bytes() == contents["restored/done.png"]
    expected = lerag.decode(data, "fast", "cpu")
    torch.testing.assert_close(tensor(Image.open(new["output"])), expected, atol=1 / 255, rtol=0)

    assert os.stat(new["output"]).st_mtime_ns == os.stat(new["path"]).st_mtime_ns
    assert (restored["status"], restored["history"]) == ("restored", str(lerag.analyse(photo())))
    smooth = lerag.restore(photo(), "fast", "cpu", strength=30)
    torch.testing.assert_close(tensor(Image.open(restored["output"])), smooth, atol=1 / 255, rtol=0)

    images = np.load(tmp_path / "images.npz")
    assert errors == {"new": "", "done": "", "bad": "not a JPEG file"}
    assert images["done"].shape == (1, 9, 8)
    torch.testing.assert_close(torch.from_numpy(images["new"]), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("kind", "expected"), [("M2-Pro", 0), ("A100", 1), ("M60", 1)])
def test_only_cuda_devices_count_as_gpus(kind, expected, monkeypatch):
    ray = needs("ray")
    from lerag_torch.integrations.ray import _cuda_devices

    monkeypatch.setattr(ray, "is_initialized", lambda: True)
    monkeypatch.setattr(ray, "cluster_resources", lambda: {"GPU": 1, f"accelerator_type:{kind}": 1})
    assert _cuda_devices() == expected
