"""PyTorch names and layouts to ours."""

from jaxroi.convert.checkpoints import read_state_dict
from jaxroi.convert.families import import_model

__all__ = ["import_model", "read_state_dict"]
