"""The paper's panel of simulated scenes: truth, pixelwise, oracle, Shin et al., unmixing, and the absolute error."""

import argparse
from pathlib import Path

from common import central_scene, comparison, make_parser, paper_methods, print_table, run, save_figure, write_table

import unmix_torch as ut
from unmix_torch.errors import check_number


def main(options: argparse.Namespace) -> None:
    check_number("--sbr", options.sbr, exclusive=True)
    rows = []
    for name in options.scenes:
        scene = central_scene(name, options.crop)
        capture = ut.simulate(scene, signal=options.signal, background=options.signal / options.sbr, seed=options.seed)
        assert capture.truth is not None
        images = {"truth": (capture.truth.signal, capture.truth.depth)}
        for label, method in paper_methods().items():
            result = ut.reconstruct(capture, method, device=options.device)
            images[label] = (result.signal, result.depth)
            scores = {key: value for key, value in ut.score(result, capture).items() if key != "seconds"}
            setting = {key: getattr(options, key) for key in ("signal", "sbr", "crop", "seed")}
            rows.append({"scene": Path(name).name, **setting, "method": label, **scores})
        picture = options.pictures / f"panel_{Path(name).name}_sbr{options.sbr:g}.png"
        save_figure(comparison(images, "unmixing"), picture)
    write_table(options.results / f"panel_sbr{options.sbr:g}.csv", rows)
    print_table(rows)


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--scenes", nargs="+", default=["Art", "Bowling1"], help="names or folders")
    parser.add_argument("--signal", type=float, default=2.0, help="mean signal photons a pixel")
    parser.add_argument("--sbr", type=float, default=0.04, help="signal / background")
    parser.add_argument("--crop", type=int, default=0, help="side of the central square; 0 for the whole scene")
    parser.add_argument("--seed", type=int, default=0, help="of the photons")
    run(main, parser, scenes=["Motorcycle"], crop=32)
