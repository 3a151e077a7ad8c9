"""The fast way to train the network of `Learned`: all that comes before it is computed once, and kept on disk."""

import copy
import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeGuard

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor, nn
from torch.utils.data import Dataset
from torchvision.transforms import v2

from unmix_torch.capture import Capture
from unmix_torch.errors import UnmixWarning
from unmix_torch.io.atomic import atomic_path
from unmix_torch.learning.datasets import SimulatedCaptures, read_all
from unmix_torch.learning.losses import Errors, true_images, vote_loss
from unmix_torch.methods.base import prepare_capture
from unmix_torch.methods.learned import Learned, NetworkEvidence
from unmix_torch.methods.learned.features import FIELD_CHANNELS, FirstEstimate, pulse_width
from unmix_torch.methods.scheduling import scheduling_of, threads_for
from unmix_torch.physics import Instrument

CHANNELS = sum(FIELD_CHANNELS) + 2
PASSES = 4  # crops of each tile in an epoch


class NetworkExamples(NamedTuple):
    """A batch of first estimates, with the true `shift` of each depth in pulse widths and the true recorded `signal`.

    Those are (B, 1, H, W), and NaN where they are not known.
    """

    first: FirstEstimate
    shift: Tensor
    signal: Tensor

    @classmethod
    def unpack(cls, tiles: Tensor) -> "NetworkExamples":
        """Split a stack of what `network_example` returns."""
        *fields, shift, signal = tiles.float().split([*FIELD_CHANNELS, 1, 1], 1)
        return cls(FirstEstimate(*fields), shift, signal)

    @classmethod
    def of(cls, captures: Sequence[Capture], evidence: Sequence[NetworkEvidence]) -> "NetworkExamples":
        """From captures of one shape with their truth, and what `Learned` gathered from each."""
        shifts, signals = [], []
        for capture, gathered in zip(captures, evidence, strict=True):
            depth, signal = true_images(capture)
            shifts.append((depth - capture.depth_at(gathered.time)) / pulse_width(capture))
            signals.append(signal * gathered.recorded_share)
        fields = zip(*(gathered.first for gathered in evidence), strict=True)
        return cls(FirstEstimate(*map(torch.cat, fields)), torch.cat(shifts), torch.cat(signals))

    def errors_of(self, method: Learned) -> Errors:
        refined = method.refine(self.first)
        errors = Errors.between(refined.shift, refined.signal, refined.depth_std, self.shift, self.signal)
        candidate_errors = self.first.offsets - self.shift.nan_to_num()
        return errors._replace(votes=vote_loss(refined.probabilities, candidate_errors, errors.has_depth))


def can_pool(method: nn.Module) -> TypeGuard[Learned]:
    """Whether `method` is `Learned` as it comes, with nothing to train but its network."""
    return isinstance(method, Learned) and scheduling_of(method).batches and not list(method.soft.parameters())


@torch.no_grad()
def network_example(method: Learned, capture: Capture, size: int) -> Tensor:
    """(CHANNELS, size, size) in half precision, which `NetworkExamples.unpack` reads. A smaller capture is centred."""
    with threads_for(method), warnings.catch_warnings():
        warnings.simplefilter("ignore", UnmixWarning)  # hard conditions are wanted
        evidence = method.gather(prepare_capture(method, capture))
    first, *truth = NetworkExamples.of([capture], [evidence])
    rows, cols = (size - length for length in capture.shape)
    border = (cols // 2, cols - cols // 2, rows // 2, rows - rows // 2)
    inputs = torch.nn.functional.pad(torch.cat(first, 1), border)
    targets = torch.nn.functional.pad(torch.cat(truth, 1), border, value=torch.nan)
    largest = torch.finfo(torch.float16).max
    return torch.cat([inputs, targets], 1)[0].clamp(-largest, largest).half()


class NetworkPool(Dataset):
    """The `network_example` of each capture of a seeded dataset, and the file that keeps them."""

    def __init__(self, captures: SimulatedCaptures, method: Learned, path: Path) -> None:
        self.captures, self.soft_only, self.path = captures, _without_network(method), path

    def __len__(self) -> int:
        return len(self.captures)

    def __getitem__(self, index: int) -> Tensor:
        return network_example(self.soft_only, self.captures[index], self.captures.size)

    def write(self, num_workers: int = 0) -> None:
        """Compute all examples, unless the file holds them."""
        settings = {name: value for name, value in vars(self.captures).items() if not name.startswith("_")}
        recipe = json.dumps(
            settings, default=lambda part: part.summary() if isinstance(part, Instrument) else repr(part)
        )
        if self._is_current(recipe):
            return
        examples = torch.empty(len(self), CHANNELS, self.captures.size, self.captures.size, dtype=torch.float16)
        for index, example in enumerate(read_all(self, num_workers)):
            examples[index] = example
        with atomic_path(self.path) as temporary:
            save_file({"examples": examples}, temporary, {"recipe": recipe})

    def read(self) -> Tensor:
        """(tiles, CHANNELS, size, size)."""
        return load_file(self.path)["examples"]

    def _is_current(self, recipe: str) -> bool:
        """The settings do not tell of a change to `Soft`, a scene or a pulse's shape, so a few tiles are made anew."""
        try:
            with safe_open(self.path, "pt") as file:
                if (file.metadata() or {}).get("recipe") != recipe:
                    return False
                samples = file.get_slice("examples")[: min(len(self), 3)]
        except (OSError, SafetensorError):
            return False
        return all(_are_alike(stored, self[index]) for index, stored in enumerate(samples))


class Crops(Dataset):
    """Random crops of examples, flipped and transposed at random."""

    def __init__(self, examples: Tensor, side: int) -> None:
        self.examples = examples
        self.augment = v2.Compose([v2.RandomCrop(side), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])

    def __len__(self) -> int:
        return PASSES * len(self.examples)

    def __getitem__(self, index: int) -> Tensor:
        crop = self.augment(self.examples[index % len(self.examples)])
        return crop.mT if torch.rand(()) < 0.5 else crop


def _without_network(method: Learned) -> Learned:
    """A method that gathers alike, and that a worker can take while `method` itself is on a GPU."""
    twin = Learned(network=torch.nn.Identity())
    twin.soft = copy.deepcopy(method.soft).cpu()
    return twin


def _are_alike(first: Tensor, second: Tensor) -> bool:
    """Equal but for rounding, which differs with the number of threads."""
    return first.shape == second.shape and bool(first.isclose(second, 0.02, 0.02, equal_nan=True).float().mean() > 0.99)
