"""Model families. Each is a frozen config and a module with an analysis, an entropy model and a synthesis."""

from jaxroi.models.base import Assembly, CodecModule, Output, Traits
from jaxroi.models.group import Group, GroupAnalysis, GroupConfig, GroupEntropy, GroupSynthesis
from jaxroi.models.lite import Lite, LiteAnalysis, LiteConfig, LiteEntropy, LiteSynthesis
from jaxroi.models.lma import LMA, LMAAnalysis, LMAConfig, LMAEntropy, LMASynthesis
from jaxroi.models.prompt import Prompt, PromptAnalysis, PromptConfig, PromptEntropy, PromptSynthesis
from jaxroi.models.segpic import SegPIC, SegPICAnalysis, SegPICConfig, SegPICEntropy, SegPICSynthesis

FAMILIES: dict[str, tuple[type, type[CodecModule]]] = {
    "group": (GroupConfig, Group),
    "lite": (LiteConfig, Lite),
    "lma": (LMAConfig, LMA),
    "prompt": (PromptConfig, Prompt),
    "segpic": (SegPICConfig, SegPIC),
}
"""For each family's name, its config class and its module class."""

__all__ = [
    "FAMILIES",
    "LMA",
    "Assembly",
    "CodecModule",
    "Group",
    "GroupAnalysis",
    "GroupConfig",
    "GroupEntropy",
    "GroupSynthesis",
    "LMAAnalysis",
    "LMAConfig",
    "LMAEntropy",
    "LMASynthesis",
    "Lite",
    "LiteAnalysis",
    "LiteConfig",
    "LiteEntropy",
    "LiteSynthesis",
    "Output",
    "Prompt",
    "PromptAnalysis",
    "PromptConfig",
    "PromptEntropy",
    "PromptSynthesis",
    "SegPIC",
    "SegPICAnalysis",
    "SegPICConfig",
    "SegPICEntropy",
    "SegPICSynthesis",
    "Traits",
]
