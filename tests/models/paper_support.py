"""Shared by the tests of the paper families and their layers."""

import contextlib
import functools
import math

import jax
import numpy as np

from jaxroi.entropy import Sweep, drivers

PAPER_FAMILIES = ["group", "lma", "prompt", "segpic"]


@functools.cache
def quick_options():
    """Small inputs run for less time than XLA takes to optimise their program. Not every release has every option."""
    wanted = {
        "xla_backend_optimization_level": 0,
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_cpu_use_fusion_emitters": False,
        "xla_llvm_disable_expensive_passes": True,
    }
    options = {}
    for name, value in wanted.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x + 1).lower(0).compile({name: value})
            options[name] = value
    return options


def quick_jit(function):
    return jax.jit(function, compiler_options=quick_options())


def random_params(module, *arguments):
    """Parameters with no zeros, drawn without compiling `init`. Equal names and shapes get equal values."""
    shapes = jax.eval_shape(lambda: module.init(jax.random.key(0), *arguments)).get("params", {})

    def draw(path, leaf):
        name = path[-1].key
        values = np.random.default_rng(list(jax.tree_util.keystr(path).encode())).normal(size=leaf.shape)
        spread = math.prod(leaf.shape[:-1]) ** -0.5 * 0.7 if name == "kernel" else 0.1
        return jax.device_put((values * spread + (name in ("scale", "beta"))).astype(np.float32))

    return jax.tree_util.tree_map_with_path(draw, shapes)


def parameter_count(params):
    return sum(leaf.size for leaf in jax.tree.leaves(params))


def decode(module, params, controls, symbols):
    """The decoder's side: the latents that follow from each step's symbols, with no image and no importance."""
    bound, controls = module.bind({"params": params}), controls.replace(importance=None)
    state = bound.entropy.start(controls)
    for index, (step, values) in enumerate(zip(bound.entropy.steps(controls), symbols, strict=True)):
        if not isinstance(step, Sweep):
            state = drivers.absorb(step, state, drivers.predict(step, state, controls), values)
            continue

        def take_turn(turn, state, index=index, values=values):
            sweep = module.bind({"params": params}).entropy.steps(controls)[index]
            return drivers.absorb(sweep, state, drivers.predict(sweep, state, controls, turn), values[turn], turn)

        state = jax.lax.fori_loop(0, len(values), take_turn, state)
    return bound.undo_factor(bound.entropy.finish(state, controls), controls)
