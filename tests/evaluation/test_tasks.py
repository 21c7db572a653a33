import copy
import json
import sys

import numpy as np
import pytest
from PIL import Image
from pycocotools import mask as coco_mask
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

import jaxroi
from jaxroi.cli import main
from jaxroi.evaluation import Task, evaluate, mean_average_precision, torchvision_predictor
from jaxroi.evaluation.tasks import Matches, Truth

KINDS = ("box", "mask", "keypoint")


def perfect(truth):
    return [{**entry, "score": 0.9} for entry in truth["annotations"]]


@pytest.mark.parametrize("kind", KINDS)
def test_map_is_100_for_the_truth_and_about_half_for_half_of_it(kind, truth, annotations):
    assert mean_average_precision(annotations, perfect(truth), kind) == pytest.approx(100)
    assert mean_average_precision(annotations, perfect(truth)[:1], kind) == pytest.approx(100 * 51 / 101)
    assert mean_average_precision(annotations, [], kind) == 0


def stock_map(dataset, results, iou_type):
    coco = COCO()
    coco.dataset = copy.deepcopy(dataset)
    coco.createIndex()
    evaluator = COCOeval(coco, coco.loadRes(copy.deepcopy(results)), iou_type)
    evaluator.evaluate(), evaluator.accumulate(), evaluator.summarize()
    return 100 * evaluator.stats[0]


@pytest.mark.parametrize(
    ("kind", "iou_type", "field", "file"),
    [("box", "bbox", "bbox", "instances"), ("keypoint", "keypoints", "keypoints", "person_keypoints")],
)
def test_map_and_its_bootstrap_agree_with_pycocotools_on_coco(kind, iou_type, field, file, shared):
    path, random = shared / f"data/coco/annotations/{file}_val2017.json", np.random.default_rng(0)
    dataset = {"info": {}, **json.loads(path.read_text())}
    results = [
        {key: entry[key] for key in ("image_id", "category_id")}
        | {field: np.abs(entry[field] + random.normal(0, 3, len(entry[field]))).tolist(), "score": random.random()}
        for entry in dataset["annotations"] * 2
    ]
    assert mean_average_precision(path, results, kind) == pytest.approx(stock_map(dataset, results, iou_type))

    truth, ids = Truth(path), [image["id"] for image in dataset["images"]]
    counts = random.multinomial(len(ids), [1 / len(ids)] * len(ids))
    times = dict(zip(ids, counts.tolist(), strict=True))

    def repeated(entries, owner, *keys):
        return [e | {k: 10 * e[k] + n for k in (owner, *keys)} for e in entries for n in range(times[e[owner]])]

    drawn = {
        "images": repeated(dataset["images"], "id"),
        "annotations": repeated(dataset["annotations"], "image_id", "id"),
    }
    expected = stock_map(dataset | drawn, repeated(results, "image_id"), iou_type)
    assert Matches(truth, truth.by_image(results), ids, kind).resampled(counts[None]) == pytest.approx([expected])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"image_id": 9}, "no image_id 9"),
        ({"bbox": [1, 2, 3]}, "4 finite numbers"),
        ({"score": float("nan")}, "finite"),
        ({"segmentation": np.ones((3, 3))}, "shape"),
        ({"segmentation": {"size": [112, 128], "counts": [5]}}, "do not add up"),
    ],
)
def test_bad_predictions_are_named(change, cause, truth, annotations):
    with pytest.raises(jaxroi.InputError, match=cause):
        mean_average_precision(annotations, [perfect(truth)[0] | change])


def test_a_callable_sees_decoded_images_and_is_cached_only_by_name(images, truth, annotations, tmp_path):
    originals, calls = [np.asarray(Image.open(images / f"{stem}.png"), float) for stem in "ab"], []

    def needs_detail(image):
        calls.append(image)
        return [
            entry | {"segmentation": coco_mask.decode(entry["segmentation"]) > 0}
            for entry, original in zip(perfect(truth), originals, strict=True)
            if np.abs(original - image).mean() < 5
        ]

    def run(name):
        task = Task(annotations, needs_detail, KINDS, name)
        return evaluate(images, "jpeg", [1, 95], task=task, output=tmp_path / "out", ms_ssim=False)

    results = run("detail")
    for kind in KINDS:
        assert [point[f"{kind}_map"] for point in results.curves["jpeg"]] == pytest.approx([0, 100])
        assert results.originals[f"{kind}_map"] == pytest.approx(100)
    assert run("detail").curves == results.curves
    assert len(calls) == 9
    evaluate(images, "jpeg", 95, task=Task(annotations, needs_detail), ms_ssim=False)
    assert len(calls) == 15


def test_results_files_for_saved_images(images, truth, annotations, tmp_path):
    out, found = tmp_path / "out", tmp_path / "found"
    (found / "webp").mkdir(parents=True)
    (found / "webp/0.json").write_text(json.dumps(perfect(truth)[:1]))
    line = f"eval {images} --codec webp --quality 30 -o {out} --save-images --map mask --annotations {annotations}"
    assert main([*line.split(), "--predictions", str(found)]) == 0
    (point,) = json.loads((out / "results.json").read_text())["curves"]["webp"]
    assert point["mask_map"] == pytest.approx(100 * 51 / 101)
    saved = [
        jaxroi.evaluation.psnr(images / name, out / "decoded/webp/0" / name) for name in ("a.png", "b.png", "c.png")
    ]
    assert point["psnr"] == pytest.approx(np.mean(saved))


def test_the_torchvision_adapter_converts_a_modules_output(truth, annotations):
    torch, person = pytest.importorskip("torch"), truth["annotations"][0]

    class StandIn(torch.nn.Linear):
        def forward(self, batch):
            (image,) = batch
            assert not self.training
            assert image.shape == (3, 112, 128) and image.max() == 1
            output = {
                "boxes": [[32.0, 32, 96, 80]],
                "labels": [1],
                "scores": [0.9],
                "masks": 0.2 + 0.6 * coco_mask.decode(person["segmentation"])[None, None],
                "keypoints": np.reshape(person["keypoints"], (1, 17, 3)),
            }
            return [{name: torch.tensor(values) for name, values in output.items()}]

    (found,) = torchvision_predictor(StandIn(1, 1))(np.full((112, 128, 3), 255, np.uint8))
    for kind in KINDS:
        assert mean_average_precision(annotations, [found | {"image_id": 1}], kind) == pytest.approx(100 * 51 / 101)


def test_the_torchvision_adapter_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(jaxroi.ModelError, match="pip install torchvision"):
        torchvision_predictor("maskrcnn_resnet50_fpn")
