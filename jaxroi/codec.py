"""`Codec` joins a model to the bitstream."""

import dataclasses
import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, UInt8

from jaxroi import bitstream, weights
from jaxroi.bitstream import DEFAULT_MAX_PIXELS, Header
from jaxroi.errors import InputError, ModelError
from jaxroi.files import PathLike
from jaxroi.images import ImageSource, Picture, read_image
from jaxroi.inspection import as_bytes
from jaxroi.models import CodecModule, Output
from jaxroi.pipeline import folders, parts, programs, symbols, tensors
from jaxroi.pipeline.canvas import Canvas, crop_to, latent_size
from jaxroi.pipeline.codebook import Codebook, build_codebook
from jaxroi.pipeline.memory import encoder_options, release_freed_memory
from jaxroi.pipeline.parameters import check_shapes, parameter_shapes
from jaxroi.pipeline.parts import Keys
from jaxroi.pipeline.precompiling import precompile_decoder, precompile_encoder
from jaxroi.pipeline.settings import Settings, checked_number, choose_settings
from jaxroi.pipeline.sizing import Draft, fit_size
from jaxroi.pipeline.spreading import spread
from jaxroi.regions import groups_from_roi, read_labels, resolve_roi

_NEUTRAL_GREY = 128


@dataclass(frozen=True, eq=False)
class Decoded:
    """An image, and which of its groups it lacks.

    Attributes:
        labels: Each pixel's group.
        absent: The groups that were not asked for, not in the file, without a key, or damaged. They are grey.
        y_hat: The decoded latent, or None if every group is absent.
    """

    image: UInt8[np.ndarray, "H W *channels"]
    labels: Int[np.ndarray, "H W"]
    absent: tuple[int, ...]
    y_hat: Array | None

    @property
    def present(self) -> Bool[np.ndarray, "H W"]:
        return ~np.isin(self.labels, self.absent)


@dataclass(frozen=True, eq=False, repr=False)
class Codec:
    """A module and its parameters. Treat both as immutable: `replace` makes a changed copy.

    Attributes:
        coder: The range coder: "tfc", "jax", or "auto" for tfc whenever it is installed. All write the same bytes.
    """

    module: CodecModule
    params: programs.Params
    coder: str = "auto"

    def __post_init__(self) -> None:
        if not isinstance(self.module, CodecModule):
            raise ModelError(f"the module must be a jaxroi.models.CodecModule, not {type(self.module).__name__}")
        if not hasattr(self.params, "keys") or "params" in self.params:
            raise ModelError('params must be the mapping inside {"params": ...}')
        object.__setattr__(self, "params", jax.tree.map(jnp.asarray, self.params))

    def __repr__(self) -> str:
        count = sum(leaf.size for leaf in jax.tree.leaves(self.params))
        return f"Codec({type(self.module).__name__}, {count:,} parameters)"

    def replace(self, **changes: Any) -> "Codec":
        """A copy with another `params`, `module` or `coder`. Coding tables follow by themselves."""
        if unknown := set(changes) - {field.name for field in dataclasses.fields(self)}:
            raise InputError(f"a Codec has no {unknown.pop()!r} to replace; it has module, params and coder")
        copy = dataclasses.replace(self, **changes)
        if "module" in changes:
            return copy
        check_shapes(copy.params, self.params)
        leaves = zip(jax.tree.leaves(self.params), jax.tree.leaves(copy.params), strict=True)
        if "_codebook" in vars(self) and all(old is new for old, new in leaves):
            copy._keep_tables(self._codebook)
        return copy

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write a model folder, which `jaxroi.load` opens."""
        folders.write_model(Path(folder), self.module, self.params, self._codebook, overwrite)

    @cached_property
    def fingerprint(self) -> bytes:
        """What a file records of the model that it needs."""
        return folders.fingerprint(self.module, self.params, self._codebook)

    def forward(
        self,
        x: Any,
        *,
        quality: Any = None,
        roi: Any = None,
        background: Any = None,
        qf: Any = None,
        groups: Any = None,
        block: int | None = None,
    ) -> Output:
        """What `compress` and `decompress` would give, as arrays. It works under jit, grad, vmap and pmap.

        `x` is float, batch × H × W × 3, from 0 to 1, of any size. `roi` and `groups` are batch × H × W, and `quality`,
        `background` and `qf` are one number or one per image. Rounding passes gradients straight through.
        """
        x, traits = tensors.checked_images(x), self.module.traits
        roi, groups = tensors.checked_roi(roi, x), tensors.checked_map(groups, "groups", x)
        settings = choose_settings(
            traits, len(x), quality=quality, roi=roi, background=background, qf=qf, groups=groups, block=block
        )
        canvas = Canvas.fit(x.shape[1:3], traits)
        controls, grid = settings.controls(canvas), latent_size(canvas.coded)
        latents = canvas.analyse(self.module, self.params, x, settings.encoder_controls(canvas, traits))
        encoded = programs.encode(self.module, self.params, latents, controls)
        return Output(
            x_hat=jnp.asarray(canvas.synthesise(self.module, self.params, encoded.decoded, controls, jnp.asarray)),
            y=crop_to(latents.y, grid),
            y_hat=crop_to(encoded.decoded.y, grid),
            bits=encoded.bits,
            bit_map=crop_to(encoded.bit_map, grid),
            bits_by_latent=encoded.bits_by_latent,
            auxiliary_loss=encoded.auxiliary_loss,
        )

    def compress(
        self,
        image: ImageSource | Picture,
        *,
        quality: Any = None,
        bpp: Any = None,
        max_bytes: Any = None,
        roi: Any = None,
        background: Any = None,
        qf: Any = None,
        groups: Any = None,
        block: int | None = None,
        keys: Keys | None = None,
        shuffle: Keys | None = None,
        margin: float | int | None = None,
        max_pixels: int = DEFAULT_MAX_PIXELS,
    ) -> bytes:
        """An array, PIL image or path, as the bytes of a .jroi file.

        Args:
            quality: From 0 to 1; 0.5 by default.
            bpp, max_bytes: A size for the whole file, in place of `quality`. It is never exceeded.
            roi: A mask in [0, 1], boxes, instances, or a callable from the image to any of those.
            background: The importance outside the ROI, from 0 to 1.
            qf: Ahonen et al.'s factor, from 1 to 23.95, by which the background is quantised more coarsely.
            groups: A label for each pixel, or "roi". Each group can be extracted, decoded and encrypted alone.
            block: The side of the group map's blocks: 32 pixels, or 16 if the labels already lie on that grid.
            keys: A 32-byte key for each group to encrypt.
            shuffle: Keys for Feng et al.'s shuffle. It reproduces the paper, and is no protection.
            margin: The relative error in the decoder's predicted scales that the file must survive.
        """
        picture, module = read_image(image, max_pixels=max_pixels), self.module.for_files(groups is not None)
        (height, width), traits = picture.size, module.traits
        bitstream.check_size(width, height, max_pixels)
        most_bytes = _size_target(quality, bpp, max_bytes, height * width)
        if most_bytes is not None and not traits.variable_rate:
            raise InputError(
                "this model has one fixed rate, so it cannot aim at a size; `lite` and `prompt` models can"
            )
        roi, groups = _regions(picture, roi, groups)
        settings = choose_settings(
            traits, 1, quality=quality, roi=roi, background=background, qf=qf, groups=groups, block=block
        )
        del roi, groups  # A large image has better uses for their memory.
        if margin is not None:
            margin = float(checked_number("margin", margin, 0, bitstream.MAX_MARGIN)[0])
        grey, alpha = picture.grey, picture.alpha is not None
        header = Header(self.fingerprint, width, height, grey, alpha, **settings.header_fields(block))
        keys, shuffle = parts.checked_keys(keys, header.labels), parts.checked_keys(shuffle, header.labels)
        if both := keys.keys() & shuffle.keys():
            raise InputError(f"group {min(both)} cannot be both encrypted and shuffled")
        alphas, canvas = parts.encode_alphas(header, picture.alpha), Canvas.fit(picture.size, traits)
        coder = bitstream.get_coder(self.coder)

        def write(settings: Settings, steps: list[tuple[programs.Lookup, Array]]) -> bytes:
            own_margin = settings.default_margin(traits) if margin is None else margin
            own_header = dataclasses.replace(header, quality=settings.stored_quality, margin=own_margin)
            streams = symbols.deal(steps, self._codebook, parts.shared_stream(header))
            return parts.write_file(coder, self._codebook.tables, own_header, streams, alphas, keys, shuffle)

        def draft(settings: Settings, overhead: int = 0) -> Draft:
            seen, controls = settings.encoder_controls(canvas, traits), settings.controls(canvas)
            precompile_encoder(module, self.params, canvas, seen, controls)
            latents = canvas.analyse(module, self.params, picture.rgb[None], seen)
            release_freed_memory(controls.groups.size)
            encoded = programs.encode(module, self.params, latents, controls, **encoder_options(controls.groups.size))
            if not encoded.finite:
                raise ModelError("the model gives NaN or infinity for this image")
            return Draft(overhead + np.asarray(encoded.bits).item() / 8, partial(write, settings, list(encoded.steps)))

        if most_bytes is None:
            return draft(settings).write()
        empty = len(write(settings, []))
        return fit_size(lambda quality: draft(settings.at_quality(quality), empty), most_bytes, height * width)

    def decompress(
        self,
        data: bytes,
        *,
        groups: Iterable[int] | None = None,
        keys: Keys | None = None,
        salvage: bool = False,
        max_pixels: int = DEFAULT_MAX_PIXELS,
    ) -> UInt8[np.ndarray, "H W *channels"]:
        """H×W×3, or H×W for a grey image, with one more channel if it had alpha.

        Args:
            groups: The labels to decode. The other groups, and encrypted ones without a key, come back flat grey.
            keys: The key of each encrypted or shuffled group.
            salvage: Leave damaged groups out, with a notice, where they would be an error.
        """
        return self._decode(data, groups, keys, salvage, max_pixels)[0]

    def decode(
        self,
        data: bytes,
        *,
        groups: Iterable[int] | None = None,
        keys: Keys | None = None,
        salvage: bool = False,
        max_pixels: int = DEFAULT_MAX_PIXELS,
    ) -> Decoded:
        """`decompress`, with the group map, the absent groups and the latent."""
        image, header, absent, y_hat = self._decode(data, groups, keys, salvage, max_pixels)
        grid = latent_size(Canvas.fit(image.shape[:2], self.module.traits).coded)
        return Decoded(image, parts.pixel_labels(header), absent, None if y_hat is None else crop_to(y_hat, grid)[0])

    def compress_many(self, images: Iterable[ImageSource | Picture], **options: Any) -> list[bytes]:
        """`compress` on each image, spread over all local devices. For an ROI per image, pass a callable."""
        outcomes = spread(lambda image, device: self._on(device).compress(image, **options), images)
        return [outcome.result() for outcome in outcomes]

    def decompress_many(self, files: Iterable[bytes], **options: Any) -> list[UInt8[np.ndarray, "..."]]:
        """`decompress` on each file, spread over all local devices."""
        outcomes = spread(lambda data, device: self._on(device).decompress(data, **options), files)
        return [outcome.result() for outcome in outcomes]

    def _on(self, device: Any) -> "Codec":
        """This codec with its parameters, and so its work, on one device."""
        if jax.local_device_count() == 1:
            return self
        replicas = vars(self).setdefault("_replicas", {})
        if device not in replicas:
            replica = dataclasses.replace(self, params=jax.device_put(self.params, device))
            replicas[device] = replica._keep_tables(self._codebook)
        return replicas[device]

    def _decode(
        self, data: bytes, groups: Iterable[int] | None, keys: Keys | None, salvage: bool, max_pixels: int
    ) -> tuple[np.ndarray, Header, tuple[int, ...], Array | None]:
        container = bitstream.unpack(as_bytes(data), max_pixels=max_pixels, salvage=salvage)
        header, module = container.header, self.module.for_files(container.header.groups is not None)
        if header.fingerprint != self.fingerprint:
            needed, own = (weights.name_of(mark) or mark.hex() for mark in (header.fingerprint, self.fingerprint))
            raise ModelError(f"wrong model: the file was written by model {needed}, and this is model {own}")
        keys = parts.checked_keys(keys, header.labels)
        opened = parts.open_parts(container, groups, keys)
        absent = tuple(sorted(set(header.labels) - {part.label for part in opened}))
        size, y_hat = (header.height, header.width), None
        if opened:
            canvas = Canvas.fit(size, module.traits)
            controls = jax.device_put(Settings.from_header(header).controls(canvas))
            readers = parts.open_readers(
                bitstream.get_coder(self.coder), self._codebook.tables, container, opened, keys
            )
            precompile_decoder(module, self.params, canvas, controls)
            decoded = symbols.read_latents(module, self.params, controls, self._codebook, readers)
            finish = _grey_pixels if header.grey else _pixels
            image, y_hat = np.array(canvas.synthesise(module, self.params, decoded, controls, finish)[0]), decoded.y
        else:
            image = np.empty((*size, 1 if header.grey else 3), np.uint8)
        if absent:
            image[np.isin(parts.pixel_labels(header), absent)] = _NEUTRAL_GREY
        if header.alpha:
            image = np.dstack([image, parts.decode_alphas(header, opened)])
        return image[..., 0] if image.shape[-1] == 1 else image, header, absent, y_hat

    @cached_property
    def _codebook(self) -> Codebook:
        # The encoder never runs the synthesis, so unfit weights would otherwise write a file that nothing reads.
        check_shapes(self.params, parameter_shapes(self.module))
        return build_codebook(self.module, self.params)

    def _keep_tables(self, codebook: Codebook) -> "Codec":
        """Use stored tables: another machine might round them differently."""
        vars(self)["_codebook"] = codebook
        return self


def _pixels(x: Array | np.ndarray) -> np.ndarray:
    scaled = np.asarray(x) * np.float32(255)
    return np.rint(np.clip(scaled, 0, 255, out=scaled), out=scaled).astype(np.uint8)


def _grey_pixels(x: Array) -> np.ndarray:
    return _pixels(np.asarray(x) @ np.full((3, 1), 1 / 3, np.float32))


def _regions(picture: Picture, roi: Any, groups: Any) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Both maps as a batch of one."""
    roi = None if roi is None else resolve_roi(roi, picture.rgb)
    if isinstance(groups, str) and groups == "roi":
        if roi is None:
            raise InputError('groups="roi" needs an ROI')
        groups = groups_from_roi(roi)
    return None if roi is None else roi[None], None if groups is None else read_labels(groups, picture.size)[None]


def _size_target(quality: Any, bpp: Any, max_bytes: Any, pixels: int) -> int | None:
    if sum(value is not None for value in (quality, bpp, max_bytes)) > 1:
        raise InputError("give only one of quality, bpp and max_bytes")
    for name, value in (("bpp", bpp), ("max_bytes", max_bytes)):
        if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
            raise InputError(f"{name} must be a positive number, not {value!r}")
    if bpp is not None:
        return math.floor(float(bpp) * pixels / 8)
    return None if max_bytes is None else math.floor(max_bytes)
