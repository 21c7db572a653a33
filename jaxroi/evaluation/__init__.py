"""Rate, distortion, cost and machine-task accuracy, measured from real files."""

from jaxroi.evaluation.complexity import Complexity, kmac_per_pixel
from jaxroi.evaluation.deltas import bd_map, bd_psnr, bd_rate, pareto_front
from jaxroi.evaluation.metrics import psnr
from jaxroi.evaluation.published import PublishedCurve, published_curves

__all__ = [
    "Complexity",
    "PublishedCurve",
    "bd_map",
    "bd_psnr",
    "bd_rate",
    "kmac_per_pixel",
    "pareto_front",
    "psnr",
    "published_curves",
]
