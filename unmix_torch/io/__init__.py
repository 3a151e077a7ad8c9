"""Where captures come from and results go. `load` reads every format; `readers.formats.READERS` lists them."""

from unmix_torch.io.captures import save_capture
from unmix_torch.io.guides import with_guide
from unmix_torch.io.loading import load
from unmix_torch.io.saved_results import load_result

__all__ = ["load", "load_result", "save_capture", "save_result", "with_guide"]  # noqa: F822  (save_result has moved)
