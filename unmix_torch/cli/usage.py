"""The help pages. They name no default: `--cfg job` shows those, from their one source."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from importlib import import_module
from typing import Any, Literal

METHOD_KEYS = {
    "method": "unmixing, soft, learned, shin, pixelwise, oracle, or reference (the paper, written plainly; slow)",
    "method.beta_alpha": "weight of the penalty on reflectivity; higher is smoother",
    "method.beta_z": "weight of the penalty on depth",
    "weights": "a file of the method's tensors, as `unmix train` and `method.save` write it",
    "device": "auto, cpu, cuda, cuda:N, mps, or any other device of torch's",
    "formats": "further outputs, of [html,tiff,mat,ply,las]; html is the viewer",
    "field_of_view": "degrees across the image's width, for the point cloud",
    "rays": "for the point cloud: file of each pixel's direction, as vectors, or azimuth and elevation",
    "max_depth_std": "metres; the point cloud leaves out what is less certain",
}
FILE_KEYS = {
    "variable": "which array of the file, where several fit",
    "channel": "which detector channel",
    "shape": "[rows,columns], where the file does not say",
    "axes": "what each axis is, as [frame,row,col,bin]; also channel and pixel. Without bin, values are times",
    "scan": "the order of the pixels: rows, columns, serpentine or column_serpentine",
    "frames": "[start,stop]: use only these frames",
    "reversed": "true where the timer runs from the photon to the next pulse",
    "dwell": "time spent on a pixel, for a stream of absolute time tags",
    "sync_channel": "the channel of a stream that carries the laser's pulses, or every n-th of them",
    "markers": "which marker is which, as {pixel:1,line_start:2,line_stop:3,frame:4}",
    "guide": "a camera's image of the same field of view; in a simulation, guide=scene takes the scene's own",
    "upsample": "a whole factor by which the result is finer than the capture",
    "time_axis": "first or last: the time axis of a histogram cube",
    "pad": "the value in the unused slots of padded times",
}
INSTRUMENT_KEYS = {
    "instrument.bin_width": "length of a tick, in seconds or with a unit (8ps)",
    "instrument.period": "pulse repetition period (100ns)",
    "instrument.gate": "[start,stop], the times that were recorded",
    "instrument.pulse_sigma": "standard deviation of the pulse",
    "instrument.pulse_shape": "file of a measured pulse, or estimate",
    "instrument.background": "mean background photons a pixel: a number, or the file of a map",
    "instrument.mask": "file of the pixels to ignore",
    "instrument.time_offset": "time at which a surface at depth 0 would appear, or the file of a map",
    "instrument.pulses": "laser pulses a pixel; with instrument.gain it scales reflectivity",
    "instrument.background_shape": "how the background is spread in time: estimate, flat, or a file",
    "instrument.tick_widths": "relative widths of the timer's ticks: estimate, even, or a file",
    "instrument.detector": "linear, first_photon or free_running",
    "instrument.dead_time": "how long a free_running detector is blind after a photon",
    "instrument.dark_rate": "file of the pixels' dark counts",
    "instrument.beam": "how a pixel collects light from around it: a Gaussian's sigma in pixels, or a kernel's file",
    "instrument.refractive_index": "of the medium, such as 1.33 for water",
}
SCENE_KEYS = {
    "scene": "Motorcycle, a scene's folder, .npz or name; a folder of scenes, or benchmark, makes a job of each",
    "signal": "mean signal photons a pixel",
    "background": "mean background photons a pixel",
    "level": "signal:background as one value, such as 2:50",
    "protocol": "paper, histogram, or the published benchmark's: lindell or lindell_small",
    "sbr": "signal-to-background ratio; it replaces background",
    "stride": "take every n-th row and column of the scene",
    "veil": "depth in metres of a sheet that adds a second return",
    "veil_share": "share of the signal that the sheet returns",
}
SCORING_KEYS = {"calibration": "estimated from the photons, or true: the method is told the pulse and background"}
TRUTH_KEYS = {
    "truth": "the variable of FILE that holds its true depths in metres, or FILE:variable",
    "align": "median removes the median error before scoring",
}
SWEEP_KEYS = {
    "objective": "the column of sweep.csv that ranks a sweep, such as depth_rmse or held_out_score",
    "held_out": "share of the photons that scores a setting; 0 for no score",
    "save": "false keeps the metrics alone",
}
MOVIE_KEYS = {
    "frames_per_image": "make a movie, with one image from each run of so many frames",
    "calibration_images": "a movie is calibrated once, on at most so many of its first images",
}
CROP_KEYS = {"crop": "[top,bottom,left,right]: work on these pixels only"}
OUTPUT_KEYS = {"output": "folder to write into"}
SEED_KEYS = {"seed": "seed of all random choices"}
OPTIONS = {
    "--cfg job": "show every key with its value, and stop",
    "-m": "sweep: one job for each combination of key=a,b,c",
    "+experiment=NAME": "a kept sweep: benchmark, betas, tau_fa, dsp_max, search, methods, sbr, or your own",
    "hydra/launcher=NAME": "run a sweep's jobs in parallel: joblib or slurm",
    "--config-dir DIR": "also look for configs, and the modules that they name, in DIR",
    "--config-name NAME": "start from NAME.yaml, such as tuned",
    "--hydra-help": "Hydra's other options",
}
TRAIN_KEYS = {
    "method": "whose parameters to train; by default learned",
    "method.network": "your own network for learned, as {_target_:module.Class}, with its folder in --config-dir",
    "loss": "supervised, or held_out, which needs no truth and is the default with a FILE",
    "scenes": "scenes to simulate, a folder of them, or procedural",
    "levels": "light levels to simulate, such as 2:50 or [2:50,10:2]; by default a wide range",
    "tiles": "how many small captures an epoch has",
    "epochs": "how many epochs to train for",
    "num_workers": "processes that prepare the tiles",
    "accelerator": "Lightning's accelerator",
    "devices": "how many devices",
    "strategy": "Lightning's strategy, such as ddp",
    "trainer.max_time": "or any other argument of Lightning's Trainer; loggers and callbacks by _target_",
    "start": "weights to begin with: shipped, or a file",
    "instrument.bin_width": "with a pulse, and a period or gate: simulate this instrument alone",
    "resume": "a checkpoint to go on from; true for the last one in output",
}
TUNE_KEYS = {
    "steps": "most gradient steps",
    "scenes": "[a,b], or a folder of scenes: without FILE, tune on all of them at once",
    "prior": "true also tunes the roughness and the jump of soft",
}
RIG_KEYS = {"distance": "metres to the target, which fixes the zero of depth"}


@dataclass(frozen=True)
class Command:
    """What a command does, and how it is typed. A command also has a config of its name in `configs/`.

    Attributes:
        keys: the main keys, with their lines of help.
        action: "module:function" within `cli`. The function takes a `Job` and returns its metrics.
        schema: likewise, a function that returns the command's keys beside `output`, `instrument` and `seed`.
        pools_files: whether several files make one job, and not a job each.
        writes: whether it has an `output`.
    """

    summary: str
    example: str
    keys: dict[str, str]
    file: Literal["", "FILE", "[FILE]", "[FILE ...]"] = ""
    action: str = ""
    schema: str = ""
    pools_files: bool = False
    writes: bool = True

    def load(self, part: Literal["action", "schema"]) -> Callable[..., Any]:
        """Import that function. A command so pays only for what it uses."""
        module, _, name = getattr(self, part).partition(":")
        return getattr(import_module(f"{__package__}.{module}"), name)


COMMANDS = {
    "demo": Command(
        "compare the paper's method with ours on the embedded scene, and write a viewer",
        "method=soft",
        METHOD_KEYS | SCENE_KEYS | SCORING_KEYS | CROP_KEYS,
        action="_demo:demo",
        schema="_reconstructing:simulation_keys",
    ),
    "reconstruct": Command(
        "turn a capture, or several, into depth and reflectivity",
        "scan.mat instrument.bin_width=8ps output=scan",
        INSTRUMENT_KEYS | FILE_KEYS | MOVIE_KEYS | CROP_KEYS | METHOD_KEYS | SWEEP_KEYS,
        "FILE",
        action="_reconstructing:reconstruct",
        schema="_reconstructing:reconstruct_keys",
    ),
    "inspect": Command(
        "show what is in a file, and the calibration that would be used",
        "scan.mat instrument.bin_width=8ps",
        INSTRUMENT_KEYS | FILE_KEYS | CROP_KEYS,
        "FILE",
        action="reading:inspect",
        schema="schemas:reader_keywords",
    ),
    "calibrate": Command(
        "measure a rig on a flat target, for use with later captures",
        "wall.mat instrument.bin_width=8ps distance=2.5 output=rig",
        RIG_KEYS | INSTRUMENT_KEYS | FILE_KEYS | CROP_KEYS,
        "FILE",
        action="rig:calibrate_rig",
        schema="schemas:calibrate_keys",
    ),
    "simulate": Command(
        "write a simulated capture with its truth",
        "signal=3 background=100 output=dim",
        SCENE_KEYS | CROP_KEYS | INSTRUMENT_KEYS,
        action="_simulating:write_simulated",
        schema="schemas:scene_keys",
    ),
    "evaluate": Command(
        "score a method on a simulated scene, or on files that have a truth",
        "-m method=unmixing,soft level=10:2,2:50 protocol=lindell_small",
        METHOD_KEYS | SCENE_KEYS | SCORING_KEYS | TRUTH_KEYS | CROP_KEYS | SWEEP_KEYS | INSTRUMENT_KEYS | FILE_KEYS,
        "[FILE ...]",
        action="_reconstructing:evaluate",
        schema="_reconstructing:evaluate_keys",
    ),
    "tune": Command(
        "find the regularisation weights by gradient descent",
        "scan.mat instrument.bin_width=8ps method=soft",
        TUNE_KEYS | METHOD_KEYS | INSTRUMENT_KEYS | FILE_KEYS | SCENE_KEYS | CROP_KEYS,
        "[FILE]",
        action="_tuning:tune",
        schema="_tuning:tune_keys",
    ),
    "train": Command(
        "train a method's parameters, on simulated scenes or on your own captures",
        "accelerator=cpu devices=2 strategy=ddp",
        TRAIN_KEYS,
        "[FILE ...]",
        action="_training:train",
        schema="_training:train_keys",
        pools_files=True,
    ),
    "check": Command(
        "compare each device with the CPU, for a bug report",
        "device=cuda",
        {"device": "all, or one device"},
        action="commands:check",
        schema="schemas:check_keys",
        writes=False,
    ),
}


def general_help() -> str:
    commands = _table({f"{name} {command.file}": command.summary for name, command in COMMANDS.items()})
    return (
        "usage: unmix COMMAND [FILE] [key=value ...]\n\n"
        "Depth and reflectivity from single-photon lidar timestamps.\n\n"
        f"commands:\n{commands}\n\n"
        f"examples:\n  unmix demo\n  unmix reconstruct {COMMANDS['reconstruct'].example}\n\n"
        "`unmix COMMAND --help` lists a command's keys."
    )


def command_help(name: str) -> str:
    command = COMMANDS[name]
    keys = command.keys | (OUTPUT_KEYS if command.writes else {}) | SEED_KEYS
    return (
        f"usage: unmix {f'{name} {command.file}'.strip()} [key=value ...] [options]\n\n"
        f"{command.summary[0].upper()}{command.summary[1:]}.\n\n"
        f"main keys:\n{_table(keys)}\n\n"
        f"options:\n{_table(OPTIONS)}\n\n"
        f"example:\n  unmix {name} {command.example}"
    )


def suggest(word: str, choices: Iterable[str]) -> str:
    """Name the nearest choice, or all of them. Dotted keys also match by their last part alone."""
    choices = list(choices)
    by_ending = {choice.rpartition(".")[2]: choice for choice in reversed(choices)}
    ending = word.rpartition(".")[2]
    nearest = [by_ending[match] for match in get_close_matches(ending, by_ending, 1, 0.8)]
    nearest += get_close_matches(word, choices, 1, 0.75)
    nearest += [by_ending[match] for match in get_close_matches(ending, by_ending, 1)]
    if nearest:
        return f"Did you mean {nearest[0]}?"
    siblings = [choice for choice in choices if choice.rpartition(".")[0] == word.rpartition(".")[0]]
    return f"Choose from {', '.join(siblings or choices)}."


def _table(rows: dict[str, str]) -> str:
    return "\n".join(f"  {name:<29}{meaning}" for name, meaning in rows.items())
