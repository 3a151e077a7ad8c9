"""Where captures come from and results go. `load` reads every format; `formats.READERS` lists them."""

from unmix_torch.io.captures import save_capture
from unmix_torch.io.loading import load
from unmix_torch.io.results import load_result, save_result

__all__ = ["load", "load_result", "save_capture", "save_result"]
