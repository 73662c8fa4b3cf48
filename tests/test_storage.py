import json

import pytest
import safetensors.torch
import torch
from samples import encode, photo

import lerag_torch as lerag
from lerag_torch.model.storage import files

DATA = encode(photo(16, 24), quality=20)


@torch.no_grad()
def test_weights_survive_a_round_trip_and_are_never_overwritten_unasked(preset, tmp_path):
    model = lerag.LERaG.from_preset(preset, **({"stride": 4} if preset == "paper" else {}))
    model.save_weights(path := tmp_path / "mine.safetensors")
    before = lerag.decode(DATA, device="cpu", weights=path)
    for parameter in model.parameters():
        parameter.mul_(0.9)
    with pytest.raises(FileExistsError):
        model.save_weights(path)
    model.save_weights(path, overwrite=True)
    after = lerag.decode(DATA, device="cpu", weights=path)
    assert not torch.equal(before, after)
    torch.testing.assert_close(after, model(lerag.read_jpeg(DATA))[0])


def test_repeated_decodes_do_not_reload_weights(monkeypatch):
    first = lerag.decode(DATA, "fast")
    monkeypatch.delattr(files, "read_tensors")
    assert torch.equal(lerag.decode(DATA, "fast"), first)


def test_loading_leaves_the_random_stream_alone():
    state = torch.get_rng_state()
    lerag.LERaG.from_preset("fast")
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (None, "not a safetensors file written by"),
        ({"format_version": 4, "kind": "trained", "config": {}}, "newer lerag_torch"),
        ({"format_version": 1, "kind": "checkpoint", "config": {}}, "is a checkpoint"),
        ({"format_version": 1, "kind": "trained", "config": {}}, "do not match"),
    ],
)
def test_foreign_files_are_refused(header, message, tmp_path):
    metadata = header and {"lerag_torch": json.dumps(header)}
    safetensors.torch.save_file({"a": torch.ones(1)}, path := tmp_path / "w.bin", metadata)
    with pytest.raises(ValueError, match=f"w.bin: .*{message}"):
        lerag.LERaG.from_weights(path)


def test_pickles_are_never_loaded(tmp_path):
    torch.save(lerag.LERaG.from_preset("fast").state_dict(), path := tmp_path / "w.pt")
    with pytest.raises(ValueError, match="not a safetensors"):
        lerag.LERaG.from_weights(path)
