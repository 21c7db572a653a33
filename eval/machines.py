"""Box mAP against bpp: plain, with a detector's boxes as the ROI, and with Ahonen et al.'s quantisation factor.

    python eval/machines.py val2017 instances_val2017.json --detector FOLDER -o out

The detector is SSD MobileNet v2 for COCO, under OpenCV 4 (`pip install 'opencv-python-headless<5'`). FOLDER holds its
frozen_inference_graph.pb and ssd_mobilenet_v2_coco_2018_03_29.pbtxt, which are no part of jaxroi.
"""

import argparse
import hashlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxroi
from jaxroi.cli.options import keep_compiled_programs
from jaxroi.evaluation import Task, evaluate, sweep
from jaxroi.evaluation.cache import Cache, digest
from jaxroi.evaluation.trials import USUAL_QUALITIES
from jaxroi.files import read_bytes
from jaxroi.images import Picture, find_images

FILES = ("frozen_inference_graph.pb", "ssd_mobilenet_v2_coco_2018_03_29.pbtxt")
ROI_SCORE = 0.5
"""As in the paper."""
FACTORS = (1.0, 1.63, 1.81, 2.35, 2.53, 3.16)
"""The paper's table I, from its lowest rate to its highest. It is not tuned on the images here."""


class Detector:
    def __init__(self, folder: Path) -> None:
        weights = hashlib.sha256(b"".join(read_bytes(folder / name) for name in FILES)).hexdigest()[:8]
        try:
            import cv2

            read = cv2.dnn.readNetFromTensorflow
        except (ImportError, AttributeError) as error:
            raise jaxroi.ModelError("the detector needs OpenCV 4: pip install 'opencv-python-headless<5'") from error
        self.name = f"SSD MobileNet v2 {weights}, OpenCV {cv2.__version__}"
        self._blob = cv2.dnn.blobFromImage
        self._network = read(*(str(folder / name) for name in FILES))

    def __call__(self, image: np.ndarray) -> list[dict[str, Any]]:
        self._network.setInput(self._blob(image, size=(300, 300)))
        rows = self._network.forward().reshape(-1, 7)
        corners = np.clip(rows[:, 3:], 0, 1) * np.tile(image.shape[1::-1], 2)
        return [
            {"category_id": int(category), "score": score, "bbox": [x0, y0, x1 - x0, y1 - y0]}
            for (category, score), (x0, y0, x1, y1) in zip(rows[:, 1:3].tolist(), corners.tolist(), strict=True)
            if score > 0 and x1 > x0 and y1 > y0
        ]


def run(args: argparse.Namespace) -> None:
    keep_compiled_programs()
    detector, cache = Detector(args.detector), Cache(args.output / "cache")
    models = [jaxroi.load(name) for name in args.model or ["default"]]

    def boxes(path: Path, picture: Picture) -> list[tuple[float, ...]]:
        key = digest("roi", picture.rgb, detector.name)
        found = cache.get(key) or cache.put(key, detector(picture.rgb))
        return [(x, y, x + w, y + h) for x, y, w, h in (one["bbox"] for one in found if one["score"] >= ROI_SCORE)]

    rates: list[tuple[jaxroi.Codec, Any, Any]]
    if len(models) == 1 and models[0].module.traits.variable_rate:
        rates = [(models[0], [quality], quality) for quality in args.quality or USUAL_QUALITIES]
    elif args.quality or any(model.module.traits.variable_rate for model in models):
        raise jaxroi.InputError("give one variable-rate model, or fixed-rate ones by rising rate and no --quality")
    else:
        rates = [(model, None, place) for model, place in zip(models, np.linspace(0, 1, len(models)), strict=True)]
    curves: dict[str, list[Any]] = {"plain": [], f"boxes as ROI, background {args.background:g}": [], "factor": []}
    for model, qualities, place in rates:
        factor = round(float(np.interp(place, np.linspace(0, 1, len(FACTORS)), FACTORS)), 2)
        for curve, controls in zip(curves.values(), ({}, {"background": args.background}, {"qf": factor}), strict=True):
            curve += sweep(model, qualities, **controls)
    results = evaluate(
        find_images(args.images)[: args.limit] if args.limit else args.images,
        curves,
        output=args.output,
        roi=boxes,
        ms_ssim=False,
        task=Task(args.annotations, detector, name=detector.name),
        resamples=args.resamples,
    )
    print(results)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("images", type=Path)
    add("annotations", type=Path, help="COCO instances")
    add("--detector", type=Path, required=True, metavar="FOLDER")
    add("-o", "--output", type=Path, required=True, metavar="FOLDER")
    add("--model", action="append", metavar="M", help="repeat it for fixed-rate models, by rising rate (default)")
    add("--quality", type=float, action="append", metavar="Q", help="may be repeated (0 to 1 in steps of 0.2)")
    add("--background", type=float, default=0.1, metavar="S", help="(0.1)")
    add("--resamples", type=int, default=200, metavar="N", help="bootstrap sets (200)")
    add("--limit", type=int, metavar="N", help="take only the first N images")
    try:
        run(parser.parse_args(arguments))
    except jaxroi.JaxroiError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
