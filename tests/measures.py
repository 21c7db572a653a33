import numpy as np


def psnr(a, b, where=...):
    return 10 * np.log10(255**2 / np.mean(np.square(a.astype(float) - b)[where]))


def as_batch(image):
    return image[None] / np.float32(255)


def as_pixels(x_hat):
    return np.rint(np.clip(np.asarray(x_hat[0]), 0, 1) * 255).astype(np.uint8)


def largest_difference(a, b):
    assert a.shape == b.shape
    return np.abs(a.astype(int) - b).max()


def disc(size, centre, radius):
    rows, columns = np.ogrid[: size[0], : size[1]]
    return (np.hypot(rows - centre[0], columns - centre[1]) < radius).astype(np.float32)


def per_pixel(blocks, size, side=32):
    return np.kron(blocks, np.ones((side, side), int))[: size[0], : size[1]]
