import jax
import numpy as np
import pytest

from jaxroi.convert.table import POINTWISE, TRANSPOSED_CONV, Table
from jaxroi.errors import ModelError

TABLE = Table(
    renames=[(r"^mix", "net.0")],
    layouts=[(r"^mix\.kernel", POINTWISE), (r"^up\.", TRANSPOSED_CONV)],
    ignored=["index$"],
)
OURS = {
    "mix": {"kernel": (2, 3)},
    "up": {"kernel": (4, 5, 2, 3)},
    "conv": {"kernel": (4, 5, 2, 3)},
    "n": {"scale": (2,)},
}
SHAPES = jax.tree.map(lambda shape: jax.ShapeDtypeStruct(shape, np.float32), OURS, is_leaf=lambda x: type(x) is tuple)
STORED = {"net.0.weight": (3, 2, 1, 1), "up.weight": (2, 3, 4, 5), "conv.weight": (3, 2, 4, 5), "n.weight": (2,)}
STATE = {name: np.random.default_rng(0).normal(size=shape).astype(np.float16) for name, shape in STORED.items()}


def test_layouts():
    params = TABLE.fill(SHAPES, {**STATE, "n.index": np.arange(3)})
    assert params["mix"]["kernel"][1, 2] == STATE["net.0.weight"][2, 1, 0, 0]
    assert params["up"]["kernel"][3, 4, 1, 2] == STATE["up.weight"][1, 2, 3, 4]
    assert params["conv"]["kernel"][3, 4, 1, 2] == STATE["conv.weight"][2, 1, 3, 4]
    assert {leaf.dtype.name for leaf in jax.tree.leaves(params)} == {"float32"}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"up.weight": None}, "lacks up.weight"),
        ({"n.extra": np.zeros(2)}, "unexpected n.extra"),
        ({"net.0.weight": np.zeros((2, 3, 1, 1))}, r"net.0.weight has shape \(2, 3, 1, 1\), not \(3, 2, 1, 1\)"),
        ({"n.weight": np.array([1, np.nan])}, "n.weight has values that are not finite"),
        ({"n.weight": np.array([1, 1e300])}, "n.weight has values that are not finite"),
        ({"n.weight": np.array(["a", "b"])}, "n.weight holds <U1"),
    ],
)
def test_refusals_name_the_tensor(change, cause):
    with pytest.raises(ModelError, match=cause):
        TABLE.fill(SHAPES, {name: value for name, value in {**STATE, **change}.items() if value is not None})
