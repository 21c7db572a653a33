import subprocess
import sys

import numpy as np
import pytest

import jaxroi.text
from jaxroi.errors import InputError, ModelError

IMAGE = np.zeros((3, 5, 3), np.uint8)


@pytest.mark.filterwarnings("error")
def test_foreground_is_everything_and_background_nothing():
    model = jaxroi.text.load()
    model.prepare(["Foreground", "Background"])
    np.testing.assert_array_equal(model.roi(IMAGE, "Foreground"), np.ones((3, 5), np.float32), strict=True)
    assert not model.roi(IMAGE, "Background").any()
    assert model.masks(IMAGE, ["background", " FOREGROUND "]).sum(axis=(1, 2)).tolist() == [0, 15]


@pytest.mark.parametrize(
    ("prompts", "threshold", "cause"),
    [([], None, "at least one"), (["dog", " "], None, "empty"), ("caf\udce9", None, "Unicode"), ("dog", 85, "0 to 1")],
)
def test_bad_prompts_are_refused_before_anything_is_loaded(prompts, threshold, cause):
    with pytest.raises(InputError, match=cause):
        jaxroi.text.load().roi(IMAGE, prompts, threshold)


def test_without_the_extra():
    script = (
        "import sys; sys.modules['transformers'] = None; import numpy, jaxroi.text; model = jaxroi.text.load(); "
        "image = numpy.zeros((2, 2), 'uint8'); print(model.roi(image, 'Foreground').sum()); model.roi(image, 'dog')"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "4.0"
    for words in ("ModelError", "pip install 'jaxroi[text]'", "--text-model"):
        assert words in result.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("model", "advice"),
    [
        (None, "hf download CIDAS/clipseg-rd64-refined --local-dir clipseg"),
        ("someone/else", "hf download someone/else"),
        ("weights/lseg.ckpt", "there is no weights/lseg.ckpt"),
        ("./typo", "there is no ./typo"),
        (".", "lacks config.json, preprocessor_config.json, model.safetensors, vocab.json, merges.txt"),
        ("lseg.ckpt", "vocab.json merges.txt --local-dir ."),
    ],
)
def test_missing_weights_say_what_to_do(tmp_path, monkeypatch, model, advice):
    pytest.importorskip("transformers")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lseg.ckpt").touch()
    with pytest.raises(ModelError, match="--text-model") as caught:
        jaxroi.text.load(model).roi(IMAGE, "the dog")
    assert advice in str(caught.value)
    assert "\n" not in str(caught.value)
