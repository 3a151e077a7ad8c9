"""A movie's depth and reflectivity as a GIF, written an image at a time."""

import math
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from numpy.typing import NDArray
from PIL import GifImagePlugin, Image, ImageDraw, ImageFont

from unmix_torch.report.plots import brightness_of, colour_limits
from unmix_torch.result import Result

MOST_IMAGES = 1000
MILLISECONDS = 50  # of each image
SIDE, LARGEST_SIDE = 160, 512  # pixels; small images are enlarged to about the one, and large ones thinned to the other
MARGIN, LINE, BAR, NARROWEST = 8, 16, 8, 150  # pixels
DEPTHS, GREYS = 192, 64  # the palette's colours
BLACK, WHITE = DEPTHS, DEPTHS + GREYS - 1


def shown_images(count: int) -> range:
    return range(0, count, math.ceil(count / MOST_IMAGES))


def write_animation(images: Iterable[tuple[NDArray, ...]], indices: range, sample: Result, path: Path) -> None:
    """Write the (H, W) depth, validity and `brightness_of` the images `indices`, in the colour limits of `sample`."""
    depths = colour_limits(sample.depth[sample.valid].numpy())
    name, title, _ = brightness_of(sample)
    greys = colour_limits(getattr(sample, name).numpy(), from_zero=True)
    with path.open("wb") as file:
        for index, (depth, valid, brightness) in zip(indices, images, strict=True):
            left = _scaled(np.where(valid, _levels(depth, depths, DEPTHS), WHITE))
            right = _scaled(_levels(brightness, greys, GREYS) + BLACK)
            (height, width), column = left.shape, max(left.shape[1], NARROWEST) + MARGIN
            pixels = np.full((LINE + height, 2 * column - MARGIN), WHITE, np.uint8)
            pixels[LINE:, :width], pixels[LINE:, column : column + width] = left, right
            picture, corner = Image.fromarray(pixels), (MARGIN, MARGIN)
            picture.paste(_label(f"Image {index}"))
            if index == indices[0]:  # only the first holds what never changes
                page = _page(picture.size, column, depths, greys, title)
                page.paste(picture, corner)
                file.writelines(GifImagePlugin.getheader(page, info={"loop": 0})[0])
                picture, corner = page, (0, 0)
            file.writelines(parts := GifImagePlugin.getdata(picture, corner, duration=MILLISECONDS))
            parts.clear()  # some versions of Pillow keep the list
        file.write(b";")


def _levels(image: NDArray, limits: tuple[float, float], count: int) -> NDArray[np.uint8]:
    level = (image - limits[0]) * (count / (limits[1] - limits[0]))
    return np.fmin(np.fmax(level, 0), count - 1).astype(np.uint8)


def _scaled(image: NDArray) -> NDArray:
    step, zoom = math.ceil(max(image.shape) / LARGEST_SIDE), max(SIDE // max(image.shape), 1)
    return image[::step, ::step].repeat(zoom, 1).repeat(zoom, 0)


def _page(
    size: tuple[int, int], column: int, depths: tuple[float, float], greys: tuple[float, float], grey_title: str
) -> Image.Image:
    """The palette, and the colour bars below room for a picture of `size`."""
    top, width = size[1] + 2 * MARGIN, column - MARGIN
    page = Image.new("P", (size[0] + 2 * MARGIN, top + BAR + 2 * LINE + MARGIN), WHITE)
    colours = [
        colormaps[name](np.linspace(0, 1, count), bytes=True) for name, count in (("turbo", DEPTHS), ("gray", GREYS))
    ]
    page.putpalette(np.concatenate(colours)[:, :3].tobytes())
    digits = 3 + max(math.floor(math.log10(abs(depths[1]) / (depths[1] - depths[0]) + 1e-9)), 0)
    bars = [("Depth (m); blank: not valid", depths, digits, 0, DEPTHS), (grey_title, greys, 3, BLACK, GREYS)]
    for left, (title, (low, high), digits, first, count) in zip((MARGIN, MARGIN + column), bars, strict=True):
        ramp = first + np.arange(width) * count // width
        page.paste(Image.fromarray(np.tile(ramp.astype(np.uint8), (BAR, 1))), (left, top))
        for text, line, along in ((f"{low:.{digits}g}", 0, 0), (f"{high:.{digits}g}", 0, 1), (title, 1, 0.5)):
            label = _label(text)
            page.paste(label, (left + round(along * (width - label.width)), top + BAR + line * LINE))
    return page


def _label(text: str) -> Image.Image:
    return Image.fromarray(np.hstack([_letter(letter) for letter in text]))


@cache
def _letter(letter: str) -> NDArray[np.uint8]:
    """(LINE, width) in the palette's greys. Setting each image's number anew would take longer than encoding it."""
    font = ImageFont.load_default(12)
    picture = Image.new("L", (round(font.getlength(letter)), LINE), 255)
    ImageDraw.Draw(picture).text((0, 0), letter, 0, font)
    return _levels(np.asarray(picture), (0.0, 255.0), GREYS) + np.uint8(BLACK)
