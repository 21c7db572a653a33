"""Turn a training folder into a model folder of half the size, by rounding its weights to float16.

python train/export.py runs/lite jaxroi/weights/lite-2
"""

import argparse

import jax
import numpy as np

import jaxroi

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trained")
    parser.add_argument("out")
    args = parser.parse_args()
    codec = jaxroi.load(args.trained)
    rounded = jax.tree.map(lambda leaf: np.asarray(leaf).astype(np.float16).astype(np.float32), codec.params)
    codec.replace(params=rounded).save(args.out)
