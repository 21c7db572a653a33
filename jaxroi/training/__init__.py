"""Training: recipes, a pure step function, and the loop that runs and resumes them."""

from jaxroi.training.data import Batch
from jaxroi.training.loop import train
from jaxroi.training.losses import Metrics
from jaxroi.training.preemption import PreemptedError
from jaxroi.training.recipe import Recipe, Stage, read_recipe
from jaxroi.training.sources import write_records
from jaxroi.training.step import TrainState, train_step

__all__ = [
    "Batch",
    "Metrics",
    "PreemptedError",
    "Recipe",
    "Stage",
    "TrainState",
    "read_recipe",
    "train",
    "train_step",
    "write_records",
]
