"""Tables of the command line that now follow from the functions' signatures, and from `usage.COMMANDS`."""

from unmix_torch.cli import schemas, usage

MAPS = ("background", "mask", "pulses", "gain", "time_offset", "dark_rate")
CURVES = ("pulse_shape", "background_shape", "tick_widths")
FILE_KEYS = set(schemas.path_keys())
COMMON_KEYS = usage.OUTPUT_KEYS | usage.SEED_KEYS
ACTIONS = {name: command.load("action") for name, command in usage.COMMANDS.items()}
