"""`python -m unmix_torch.cli` is `unmix`."""

import sys

from unmix_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
