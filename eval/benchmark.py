"""Speed and memory, as ratios to baselines measured in the same run. Compilation is timed apart.

python eval/benchmark.py PHOTO_768x512 [--only PART]... [-o FILE]

The paper models have random weights, which changes their speed only through the range coder.
"""

import argparse
import io
import json
import math
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from PIL import Image

import jaxroi
from jaxroi.evaluation import kmac_per_pixel
from jaxroi.files import write_atomically
from jaxroi.images import read_image
from jaxroi.models import FAMILIES
from jaxroi.pipeline.parameters import parameter_shapes

Report = dict[str, Any]


def timed(work: Callable[[], Any], repeats: int = 5) -> tuple[float, float]:
    """The median seconds of a warm call, and how much longer the first call took."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(work())
        seconds.append(time.perf_counter() - start)
    warm = float(np.median(seconds[1:]))
    return warm, max(seconds[0] - warm, 0)


def lite(photo: Path) -> Report:
    codec, image = jaxroi.load(), read_image(photo).rgb
    avif = timed(lambda: Image.fromarray(image).save(io.BytesIO(), "avif", quality=55, subsampling="4:4:4"))[0]
    encode, encode_compile = timed(lambda: codec.compress(image), 9)
    decode, decode_compile = timed(partial(codec.decompress, codec.compress(image)), 9)
    return {
        "seconds": {"avif": avif, "encode": encode, "decode": decode},
        "compile_seconds": {"encode": encode_compile, "decode": decode_compile},
        "encode_over_avif": encode / avif,
        "decode_over_avif": decode / avif,
        "size_target_over_encode": timed(lambda: codec.compress(image, bpp=0.4))[0] / encode,
    }


def convolution_rate() -> float:
    """MAC/s of a 5×5 convolution at stride 2, with 192 channels on 128×192."""
    x, kernel = jax.numpy.ones((1, 128, 192, 192)), jax.numpy.ones((5, 5, 192, 192))
    layout = ("NHWC", "HWIO", "NHWC")
    convolve = jax.jit(
        lambda x, kernel: jax.lax.conv_general_dilated(x, kernel, (2, 2), "SAME", dimension_numbers=layout)
    )
    return 64 * 96 * kernel.size / timed(lambda: convolve(x, kernel), 15)[0]


def random_codec(family: str) -> jaxroi.Codec:
    config, kind = FAMILIES[family]
    module, random = kind(config.preset("paper")), np.random.default_rng(0)

    def draw(path: Any, leaf: Any) -> np.ndarray:
        spread = 0.5 / math.sqrt(math.prod(leaf.shape[:-1])) if path[-1].key == "kernel" else 0.02
        return random.standard_normal(leaf.shape, np.float32) * spread + (path[-1].key in ("scale", "beta"))

    return jaxroi.Codec(module, jax.tree_util.tree_map_with_path(draw, parameter_shapes(module)))


def papers(photo: Path) -> Report:
    """Each pass's MAC/s as a share of the convolution's."""
    image, rate = read_image(photo).rgb, convolution_rate()
    report: Report = {"convolution_gflops": 2e-9 * rate}
    for family in ("prompt", "lma", "group", "segpic"):
        codec = random_codec(family)
        cost, report[family] = kmac_per_pixel(codec, image.shape[:2]), {}
        for name, kmac, work in (
            ("forward", cost.forward, lambda codec=codec: partial(codec.forward, image[None] / np.float32(255))),
            ("encode", cost.encoder, lambda codec=codec: partial(codec.compress, image)),
            ("decode", cost.decoder, lambda codec=codec: partial(codec.decompress, codec.compress(image))),
        ):
            seconds, compiling = timed(work(), 1)
            share = 1000 * kmac * (image.size / 3) / seconds / rate
            report[family][name] = {"seconds": seconds, "compile_seconds": compiling, "share_of_convolution": share}
    return report


def startup(photo: Path) -> Report:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}

        def python(*arguments: str) -> Callable[[], Any]:
            return partial(
                subprocess.run, [sys.executable, *arguments], env=environment, check=True, capture_output=True
            )

        baseline = timed(python("-c", "import jax, flax.linen"), 3)[0]
        report: Report = {"import_seconds": baseline}
        for command, source, out in (("compress", photo, "a.jroi"), ("decompress", f"{folder}/a.jroi", "a.png")):
            warm, compiling = timed(python("-m", "jaxroi", command, str(source), "-o", f"{folder}/{out}", "--force"), 3)
            report[command] = {
                "cold_seconds": warm + compiling,
                "warm_seconds": warm,
                "warm_over_import": warm / baseline,
            }
        return report


def one_size(photo: Path, height: int, width: int) -> Report:
    codec, tile = jaxroi.load(), read_image(photo).rgb
    image = np.pad(tile, ((0, height - tile.shape[0]), (0, width - tile.shape[1]), (0, 0)), mode="symmetric")
    data = codec.compress(image)
    codec.decompress(data)
    start = time.perf_counter()
    codec.decompress(codec.compress(image))
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"round_trip_seconds_per_megapixel": 1e6 * seconds / (height * width), "peak_gb": peak / 1e9}


def large_images(photo: Path) -> Report:
    """Each size runs in a process of its own, so that the peak is its own, compilation included."""
    report = {}
    for height, width in ((512, 768), (1632, 2448), (4000, 6000)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            report[f"{width}x{height}"] = pool.submit(one_size, photo, height, width).result()
    return report


PARTS = {part.__name__: part for part in (large_images, startup, lite, papers)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("photo", type=Path)
    parser.add_argument("--only", action="append", choices=PARTS)
    parser.add_argument("-o", "--output", type=Path)
    args = parser.parse_args()
    results: Report = {"jax": jax.__version__, "device": jax.devices()[0].device_kind, "cores": os.cpu_count()}
    for name in args.only or PARTS:
        results[name] = json.loads(json.dumps(PARTS[name](args.photo)), parse_float=lambda x: round(float(x), 3))
        print(name, json.dumps(results[name]), flush=True)
    if args.output:
        write_atomically(args.output, json.dumps(results, indent=1).encode() + b"\n")
