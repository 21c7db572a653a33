"""See an ROI before using it: write its mask, and an overlay beside it."""

import argparse
from pathlib import Path
from typing import Any

from jaxroi.cli import batch, options, regions
from jaxroi.errors import InputError
from jaxroi.files import write_atomically


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="IN", help="images, or folders of them")
    options.add_output(parser, "the mask, such as dog.png, or a folder; the overlay becomes dog.overlay.png")
    regions.add_arguments(parser)
    options.add_max_pixels(parser)


def run(args: argparse.Namespace) -> int:
    from jaxroi.images import encode_image, find_images, read_image
    from jaxroi.regions import overlay

    jobs = batch.plan(args.inputs, args.output, ".png", find_images)
    options.keep_compiled_programs()
    chosen = regions.Regions(args, batch=len(jobs) > 1)
    if not chosen.given:
        raise InputError("give an ROI with --text, --box, --mask or --boxes")
    guard = batch.Guard([*(job.source for job in jobs), *chosen.files], args.force)
    masks = {job.target for job in jobs}

    def draw(job: batch.Job, device: Any) -> str:
        beside = Path(job.target).with_name(f"{job.target.stem}.overlay.png")
        if beside in masks:
            raise InputError(f"{beside} would be both this overlay and another input's mask")
        guard.check(beside)
        picture = read_image(job.source, max_pixels=args.max_pixels)
        roi = chosen.roi(chosen.objects(job.source, picture), picture)
        write_atomically(job.target, encode_image(roi, job.target.suffix))
        write_atomically(beside, encode_image(overlay(picture.rgb, roi)))
        return f"{job.target}, {beside}: the ROI covers {roi.mean():.1%}"

    return batch.run_jobs(jobs, guard, draw)
