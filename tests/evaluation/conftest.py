import json

import numpy as np
import pytest
from PIL import Image
from pycocotools import mask as coco_mask

BOXES = {"a": [32, 32, 64, 48], "b": [0, 64, 32, 32], "c": None}


@pytest.fixture
def images(tmp_path, photo):
    folder = tmp_path / "images"
    folder.mkdir()
    for index, stem in enumerate(BOXES):
        Image.fromarray(photo[40 + 60 * index :, 150:][:112, :128]).save(folder / f"{stem}.png")
    return folder


@pytest.fixture
def truth():
    """A rectangular person in `a` and in `b`, with keypoints on its diagonal. `c` is empty."""
    entries = []
    for image_id, box in enumerate(BOXES.values(), start=1):
        if box:
            x, y, w, h = box
            mask = np.zeros((112, 128), np.uint8, order="F")
            mask[y : y + h, x : x + w] = 1
            runs = {"size": [112, 128], "counts": coco_mask.encode(mask)["counts"].decode()}
            joints = [value for i in range(17) for value in (x + w * i / 17, y + h * i / 17, 2)]
            shapes = {"bbox": box, "segmentation": runs, "keypoints": joints, "num_keypoints": 17, "area": w * h}
            entries.append({"id": image_id - 1, "image_id": image_id, "category_id": 1, "iscrowd": 0, **shapes})
    listed = [{"id": n, "file_name": f"{s}.png", "height": 112, "width": 128} for n, s in enumerate(BOXES, start=1)]
    return {"images": listed, "annotations": entries, "categories": [{"id": 1, "name": "person"}]}


@pytest.fixture
def annotations(tmp_path, truth):
    path = tmp_path / "truth.json"
    path.write_text(json.dumps(truth))
    return path
