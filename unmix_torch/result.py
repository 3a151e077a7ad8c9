"""The images that a method returns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

from torch import Tensor

from unmix_torch.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from unmix_torch.capture import Capture, Truth


@dataclass(frozen=True, eq=False)
class Result:
    """What a method found. Images are (H, W); those of a whole saved movie have a first axis too.

    Attributes:
        depth: metres, finite everywhere; of the strongest return.
        signal: mean signal photons.
        reflectivity: `signal` divided by the instrument's pulses and gain. All NaN from a method that estimates none.
        valid: true where the depth rests on photons, not on inpainting.
        depth_std: metres, where the method gives it.
        layer_depth: (surfaces, H, W) metres, nearest first, NaN where there is none; with several surfaces only.
        layer_signal: (surfaces, H, W) mean signal photons of each layer.
        instrument: the values used, as in `Instrument.summary`.
        estimated: which of them were estimated.
        method: the method's `name` and its parameters.
        seconds: from photons in memory to the result.
        misfit: how badly the fitted model explains each pixel's photons: a reduced deviance, about 1 where it holds.
        warnings: those of the run.
        residual: the photons beside what the fitted model expects, over time.
        device: where the method ran, such as "cpu" or "cuda:0".

    Examples:
        >>> import torch, unmix_torch as ut
        >>> wall = ut.Scene(depth=torch.full((16, 16), 3.0), intensity=torch.ones(16, 16))
        >>> result = ut.reconstruct(ut.simulate(wall, signal=10), ut.Soft())
        >>> result
        Result(16 x 16 pixels: depth, signal, reflectivity, valid, depth_std, misfit)
        >>> round(float(result.depth[result.valid].median()), 2)
        3.0
    """

    depth: Tensor
    signal: Tensor
    reflectivity: Tensor
    valid: Tensor
    depth_std: Tensor | None = None
    layer_depth: Tensor | None = None
    layer_signal: Tensor | None = None
    instrument: dict[str, Any] = field(default_factory=dict)
    estimated: tuple[str, ...] = ()
    method: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    misfit: Tensor | None = None
    warnings: tuple[str, ...] = ()
    residual: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    device: str | None = None

    def __repr__(self) -> str:
        return f"Result({' x '.join(map(str, self.depth.shape))} pixels: {', '.join(self.images())})"

    @property
    def has_reflectivity(self) -> bool:
        """Whether the method estimated a reflectivity."""
        return not bool(self.reflectivity.isnan().all())

    def images(self) -> dict[str, Tensor]:
        """The images that this result has, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def surfaces(self) -> tuple[Tensor, Tensor]:
        """(surfaces, H, W) depth and signal of all returns. Where a layer is absent, its signal is 0."""
        if self.layer_depth is None or self.layer_signal is None:
            return self.depth[None], self.signal[None]
        absent = self.layer_depth.isnan()
        return self.layer_depth.where(~absent, self.depth), self.layer_signal.masked_fill(absent, 0)

    def cpu(self) -> "Result":
        """The result on the CPU, cut from the autograd graph."""
        moved: dict[str, Any] = {name: image.detach().cpu() for name, image in self.images().items()}
        return replace(self, **moved)

    def save(
        self,
        folder: str | PathLike[str],
        *,
        formats: Iterable[str] = (),
        field_of_view: float | None = None,
        rays: Any = None,
        max_depth_std: float | None = None,
        crop: Sequence[int] | None = None,
        keep: Iterable[str | PathLike[str]] = (),
        truth: "Truth | None" = None,
        capture: "Capture | None" = None,
        command: str | None = None,
    ) -> None:
        """Write `result.npz`, `run.json` and `overview.png`. `report.save_result` explains the arguments."""
        from unmix_torch.report.folder import save_result

        save_result(
            self,
            folder,
            formats=formats,
            field_of_view=field_of_view,
            rays=rays,
            max_depth_std=max_depth_std,
            crop=crop,
            keep=keep,
            truth=truth,
            capture=capture,
            command=command,
        )

    def plot(self, truth: "Truth | None" = None) -> "Figure":
        """The picture of `overview.png` as a Matplotlib figure; with a capture's `truth`, also the errors."""
        from unmix_torch.report.notebook import shown_in_notebooks
        from unmix_torch.report.plots import overview

        check_one_image(self)
        return shown_in_notebooks(overview(self, truth))

    def _repr_html_(self) -> str | None:
        from unmix_torch.report.notebook import result_html

        return result_html(self) if self.depth.ndim == 2 else None


def check_one_image(result: Result) -> None:
    """Refuse the result of a whole saved movie."""
    if result.depth.ndim > 2:
        raise InputError("This result is a whole movie. Take one image of it: load_result(folder, image=0).")
