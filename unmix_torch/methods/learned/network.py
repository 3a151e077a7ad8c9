"""A small U-Net that refines a first result, and the file that holds its weights."""

import itertools
import math
import os
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unmix_torch._kernels.threads import even_slices, map_batches, with_margin
from unmix_torch.errors import InputError
from unmix_torch.io.atomic import atomic_path
from unmix_torch.methods.learned.features import CANDIDATES, FEATURES, Inputs, has_log_odds

SHIPPED_WEIGHTS = Path(__file__).with_name("refiner.safetensors")
FORMAT = {"format": "unmix_torch.refiner", "format_version": "2"}
READABLE_VERSIONS = ("1", "2")
WIDTHS = (32, 48, 64)
STRIDE = 2 ** (len(WIDTHS) - 1)
MARGIN = 32  # pixels; no output depends on an input further away
SAME_SURFACE = 3.0  # pulse widths
CERTAIN_LOG_ODDS = 12.0  # log-odds of a pixel's own photons, which noise hardly ever reaches
OVERRULE_BELOW = (
    0.01  # the chance below which the network overrules a proof: some pixel of a large image has a false one
)
MOST_NUDGE = 6.0  # off a proven return: two standard errors of its photons
MIN_RIVAL_PROBABILITY = 0.1  # the highest chance whose neglect costs the validation tiles under 1% of depth error


class Outputs(NamedTuple):
    """Each is (B, 1, H, W): the `shift` of the depth and its `spread` in pulse widths, and the `signal` in photons."""

    shift: Tensor
    signal: Tensor
    spread: Tensor


class Residual(nn.Module):
    """Two 3x3 convolutions, added to their input."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))

    def forward(self, images: Tensor) -> Tensor:
        return self.second(self.first(images).relu_()).add_(images)


class Level(nn.Module):
    """One resolution of the U-Net, with all coarser ones inside it."""

    def __init__(self, width: int, *coarser: int) -> None:
        super().__init__()
        self.before, self.after = Residual(width), Residual(width)
        self.inner = None
        if coarser:
            down, up = nn.Conv2d(width, coarser[0], 2, stride=2), nn.ConvTranspose2d(coarser[0], width, 2, stride=2)
            self.inner = nn.Sequential(down, Level(*coarser), up)

    def forward(self, images: Tensor) -> Tensor:
        images = self.before(images)
        return self.after(images if self.inner is None else images + self.inner(images))


class Refiner(nn.Module):
    """Weighs each pixel's candidate depths, and corrects its signal and spread. Untrained, it is near the identity."""

    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Sequential(nn.Conv2d(FEATURES, 48, 1), nn.ReLU(inplace=True), nn.Conv2d(48, WIDTHS[0], 1))
        self.body = Level(*WIDTHS)
        self.head = nn.Conv2d(WIDTHS[0], CANDIDATES + 4, 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, inputs: Inputs, mode: bool = False) -> Outputs:
        """With `mode`, each depth lies on its likeliest surface, and not between two."""
        height, width = inputs.features.shape[-2:]
        padded = len(inputs.features), height + -height % STRIDE, width + -width % STRIDE, FEATURES
        features = self.head.weight.new_zeros(padded).permute(0, 3, 1, 2)  # channels last
        features[..., :height, :width] = inputs.features
        raw = self.head(self.body(self.stem(features)))
        raw = raw[..., :height, :width].float().contiguous()
        nudge, texturing, brightening, widening, votes = raw.split([1, 1, 1, 1, CANDIDATES], 1)
        signal, textured, error = inputs.signals.split(1, 1)
        precision = (1 + signal).sqrt()  # of the pixel's own depth, so that bright pixels move little
        # The further a candidate is from the first depth, the more votes it needs.
        chances = (3 * votes - (1 + 25 * precision * inputs.offsets.abs()).log()).softmax(1)
        if not self.training:
            is_proven = has_log_odds(inputs, CERTAIN_LOG_ODDS)
            nudge = nudge.clamp(-MOST_NUDGE, MOST_NUDGE).where(is_proven.any(1, keepdim=True), nudge)
            chances = chances if mode else _without_long_shots(chances, inputs.offsets, is_proven)
        if mode:
            chances = _on_likeliest_surface(chances, inputs.offsets)
        choice = (chances * inputs.offsets).sum(1, keepdim=True)
        return Outputs(
            shift=choice + nudge / (3 * precision),
            signal=(signal + texturing * (textured - signal) + brightening * error).clamp(min=0),
            spread=inputs.spread * widening.clamp(-8, 8).exp(),
        )

    def in_tiles(self, inputs: Inputs, side: int = 384, mode: bool = False) -> Outputs:
        """The same as a call, in the memory of a few tiles, whose `side` is a multiple of `STRIDE`."""
        batch, _, height, width = inputs.spread.shape
        whole = inputs.spread.new_empty(len(Outputs._fields), batch, 1, height, width)

        def runs(size: int) -> list[slice]:
            steps = even_slices(math.ceil(size / STRIDE), side // STRIDE)
            return [slice(run.start * STRIDE, run.stop * STRIDE) for run in steps]

        def refine(tile: tuple[slice, slice]) -> Tensor:
            (rows, inner_rows), (cols, inner_cols) = (with_margin(run, MARGIN) for run in tile)
            outputs = self(Inputs(*(images[..., rows, cols] for images in inputs)), mode)
            return torch.stack(outputs)[..., inner_rows, inner_cols]

        tiles = list(itertools.product(runs(height), runs(width)))
        for (rows, cols), refined in zip(tiles, map_batches(refine, tiles, whole.device), strict=True):
            whole[..., rows, cols] = refined
        return Outputs(*whole)


def _on_likeliest_surface(chances: Tensor, offsets: Tensor) -> Tensor:
    """Keep the candidates near the one that has most chance around it."""
    crowd = [(chances * ((offsets - each).abs() < SAME_SURFACE)).sum(1) for each in offsets.split(1, 1)]
    likeliest = offsets.gather(1, torch.stack(crowd, 1).max(1, keepdim=True).indices)
    chances = (chances + 1e-12) * ((offsets - likeliest).abs() < SAME_SURFACE)
    return chances / chances.sum(1, keepdim=True)


def _without_long_shots(chances: Tensor, offsets: Tensor, is_proven: Tensor) -> Tensor:
    """Drop other surfaces that are unlikely. Leaning towards one saves little error, and lifts a pixel off its own.

    Beside a candidate that `is_proven`, another can only be a second return. Nothing lies between: the likelier wins.
    """
    best, likeliest = (chances * is_proven).max(1, keepdim=True)
    is_settled = best > OVERRULE_BELOW
    elsewhere = (offsets - offsets.gather(1, likeliest) * is_settled).abs() > SAME_SURFACE
    rivals = (chances * elsewhere).sum(1, keepdim=True)
    chances = chances.masked_fill(elsewhere & (is_settled | (rivals < MIN_RIVAL_PROBABILITY)), 0)
    return chances / chances.sum(1, keepdim=True)


def save_weights(network: Refiner, path: str | os.PathLike[str]) -> None:
    """Write the weights as safetensors, with the format's version."""
    from safetensors.torch import save

    tensors = {name: tensor.detach().cpu().float().contiguous() for name, tensor in network.state_dict().items()}
    with atomic_path(Path(path)) as temporary:
        temporary.write_bytes(save(tensors, FORMAT))


def from_version_1(name: str, tensor: Tensor, no_vote: float = -10.0) -> Tensor:
    """A parameter of the network that had 37 features and 8 candidates, grown so that it ignores the later ones."""
    if name == "stem.0.weight" and tensor.shape[1:2] == (37,):
        return torch.cat([tensor, tensor.new_zeros(len(tensor), FEATURES - 37, *tensor.shape[2:])], 1)
    if name.startswith("head.") and tensor.shape[:1] == (12,):
        later = tensor.new_full((CANDIDATES - 8, *tensor.shape[1:]), no_vote if name == "head.bias" else 0)
        return torch.cat([tensor[8:], tensor[:8], later])
    return tensor


def load_weights(path: str | os.PathLike[str] = SHIPPED_WEIGHTS) -> Refiner:
    """Read what `save_weights` wrote."""
    from safetensors import SafetensorError, safe_open

    cure = "Give the weights.safetensors that `unmix train` writes."
    with torch.random.fork_rng(devices=[]):  # loading leaves the caller's random numbers alone
        network = Refiner()
    try:
        with safe_open(os.fspath(path), "pt") as file:
            found = file.metadata() or {}
            if found.get("format") != FORMAT["format"]:
                raise InputError(f"method.weights: {path} holds another program's network.\n{cure}")
            if found.get("format_version") not in READABLE_VERSIONS:
                raise InputError(
                    f"method.weights: {path} has format version {found.get('format_version')}, and this release reads "
                    f"{' and '.join(READABLE_VERSIONS)}; train again, or use the release that wrote it."
                )
            tensors = {name: file.get_tensor(name) for name in network.state_dict()}
    except (OSError, SafetensorError) as error:
        raise InputError(f"method.weights: cannot read {path}: {error}\n{cure}") from error
    if found["format_version"] == "1":
        tensors = {name: from_version_1(name, tensor) for name, tensor in tensors.items()}
    for name, expected in network.state_dict().items():
        if tensors[name].shape != expected.shape or not tensors[name].isfinite().all():
            raise InputError(f"method.weights: {path} is damaged in {name}.\n{cure}")
    network.load_state_dict(tensors)
    return network.eval().requires_grad_(False)
