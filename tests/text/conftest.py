"""Models with random weights, saved by the reference libraries in the layouts that people download."""

import json

import pytest

MERGES = ["t h", "th e</w>", "d o", "do g</w>", "c a", "ca t</w>"]


@pytest.fixture(scope="session")
def write_vocabulary():
    """CLIP's bytes and special tokens, with a few merges."""
    clip = pytest.importorskip("transformers.models.clip.tokenization_clip")

    def write(folder, size):
        letters = list(clip.bytes_to_unicode().values())
        pieces = letters + [letter + "</w>" for letter in letters] + [merge.replace(" ", "") for merge in MERGES]
        pieces += [f"unused{index}" for index in range(size - 2 - len(pieces))] + ["<|startoftext|>", "<|endoftext|>"]
        (folder / "vocab.json").write_text(json.dumps({piece: index for index, piece in enumerate(pieces)}))
        (folder / "merges.txt").write_text("\n".join(["#version: 0.2", *MERGES]))
        return clip.CLIPTokenizer(folder / "vocab.json", folder / "merges.txt")

    return write


@pytest.fixture(scope="session")
def save_clipseg(write_vocabulary):
    """Returns transformers' own PyTorch model and processor."""
    torch, transformers = pytest.importorskip("torch"), pytest.importorskip("transformers")

    def save(folder, side, **options):
        config = transformers.CLIPSegConfig(**options)
        torch.manual_seed(0)
        model = transformers.CLIPSegForImageSegmentation(config).eval()
        with torch.no_grad():
            # Biases start at 0 and scales at 1, which would hide a mix-up among them.
            for parameter in model.parameters():
                if parameter.ndim == 1:
                    parameter += 0.1 * torch.randn_like(parameter)
            model.clip.vision_model.embeddings.position_embedding.weight *= 20
        statistics = {"image_mean": [0.485, 0.456, 0.406], "image_std": [0.229, 0.224, 0.225]}
        images = transformers.ViTImageProcessor(size=side, **statistics)
        processor = transformers.CLIPSegProcessor(images, write_vocabulary(folder, config.text_config.vocab_size))
        model.save_pretrained(folder)
        processor.save_pretrained(folder)
        return model, processor

    return save


@pytest.fixture(scope="session")
def small_clipseg(save_clipseg, tmp_path_factory):
    """The folder, reference model and processor of a CLIPSeg that differs from the released one in every option."""
    folder = tmp_path_factory.mktemp("clipseg")
    stack = {"hidden_size": 32, "intermediate_size": 48, "num_attention_heads": 2}
    return folder, *save_clipseg(
        folder,
        side=48,
        text_config={**stack, "num_hidden_layers": 1, "vocab_size": 600, "eos_token_id": 599},
        vision_config={**stack, "num_hidden_layers": 3, "patch_size": 8, "image_size": 64, "hidden_act": "gelu"},
        extract_layers=[0, 1],
        projection_dim=24,
        reduce_dim=16,
        decoder_num_attention_heads=2,
        decoder_intermediate_size=20,
        conditional_layer=1,
    )
