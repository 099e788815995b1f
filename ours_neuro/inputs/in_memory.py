"""A masked matrix from nibabel images or paths, for use from Python."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.inputs import decoded
from ours_neuro.inputs.formats import maps_in, open_image
from ours_neuro.inputs.formats.base import ImageFile
from ours_neuro.inputs.masks import Layout, choose_layout, common_space, mask_from


def stack_in_memory(
    images: Any, mask: Any = None, like: Layout | None = None
) -> tuple[np.ndarray, Layout]:
    given = images if isinstance(images, list | tuple) else [images]
    loaded = [_load(image, f"image {number}") for number, image in enumerate(given)]
    space = common_space([file for file, _ in loaded], like.space if like else None, False)
    batch = decoded.compact([file.space.move(m, space) for file, maps in loaded for m in maps])
    if like is None:
        if mask is not None:
            file, maps = _load(mask, "mask")
            common_space([file], space, False)
            mask = mask_from(file.space.move(maps[0], space), str(file.path))
        counts = np.unpackbits(batch["present"], axis=1, count=space.size).sum(axis=0)
        like = choose_layout(space, mask, counts, batch["counts"], batch["binary"])
    return decoded.masked(batch, like.mask, like.zero_is_data), like


def _load(image: Any, name: str) -> tuple[ImageFile, list[np.ndarray]]:
    if isinstance(image, str | PathLike):
        file = open_image(Path(image))
        return file, list(file.read(range(file.n_maps)))
    space, maps = maps_in(image)
    return ImageFile(Path(name), space, len(maps)), list(maps)
