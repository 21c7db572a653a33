"""Training: recipes, a pure step function, and the loop that runs and resumes them."""

from jaxroi.training.data import Batch
from jaxroi.training.loop import train
from jaxroi.training.recipe import Recipe, Stage, read_recipe
from jaxroi.training.step import Metrics, TrainState, train_step

__all__ = ["Batch", "Metrics", "Recipe", "Stage", "TrainState", "read_recipe", "train", "train_step"]
