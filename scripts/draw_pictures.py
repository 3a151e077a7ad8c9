"""Renew the pictures of the README, the tutorial and the gallery. It needs the extra `test`, and Chromium on PATH."""

import contextlib
import re
import runpy
import shlex
import shutil
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from unmix_torch.cli.main import main

ROOT = Path(__file__).resolve().parents[1]
WIDTH = 1400
PIXEL = {"row": 300, "col": 385}  # on the motorcycle's engine


def keep(picture: Path, name: str) -> None:
    """Small, since the repository keeps every version."""
    image = Image.open(picture).convert("RGB")
    image.thumbnail((WIDTH, WIDTH))
    target = ROOT / "docs" / name
    target.parent.mkdir(exist_ok=True)
    palette = image.quantize(method=Image.Quantize.FASTOCTREE)  # the default spends its colours on the greys
    (palette if "/" in name else image).save(target, optimize=True)


def photograph(viewer: Path, picture: Path) -> None:
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1280, "height": 690})
        page.goto(viewer.resolve().as_uri())
        for name, value in PIXEL.items():
            page.wait_for_selector("body[aria-busy=false]")
            page.fill(f"#{name}", str(value))
            page.locator(f"#{name}").blur()
        page.wait_for_selector("body[aria-busy=false]")
        area = page.locator("main").bounding_box()
        page.screenshot(path=picture, clip={"x": 0, "y": 0, "width": 1280, "height": area["y"] + area["height"] + 10})


def draw_tutorial() -> None:
    page = (ROOT / "docs/tutorial.md").read_text("utf-8")
    exec(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)[0], {})
    for command in re.findall(r"^unmix (.*)$", page, re.MULTILINE):
        main(shlex.split(command))
    keep(Path("outputs/inspect/inspection.png"), "tutorial/inspection.png")
    keep(Path("scan/overview.png"), "tutorial/overview.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for script in sorted((ROOT / "gallery").glob("*.py")):
            runpy.run_path(str(script))
            keep(min(Path("outputs/gallery", script.stem).glob("*.png")), f"gallery/{script.stem}.png")
        draw_tutorial()
        main(["demo"])
        keep(Path("outputs/demo/demo.png"), "demo.png")
        photograph(Path("outputs/demo/viewer.html"), Path("viewer.png"))
        keep(Path("viewer.png"), "viewer.png")
