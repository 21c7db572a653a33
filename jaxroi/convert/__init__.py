"""PyTorch names and layouts to ours."""

from jaxroi.convert.checkpoints import read_state_dict

__all__ = ["read_state_dict"]
