"""The `unmix` program: picks the command, and turns a refusal into a short message and exit status 2."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from unmix_torch import __version__
from unmix_torch.cli.usage import COMMANDS, command_help, general_help, suggest
from unmix_torch.errors import InputError

__all__ = ["main"]

REFUSED = 2
INTERRUPTED = 130
PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run `unmix` with the words of a command line, and return the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a file's name may not fit the terminal's encoding
    try:
        status = _dispatch(list(sys.argv[1:] if argv is None else argv), is_program=argv is None)
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # as in `unmix --help | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails again
        return PIPE_CLOSED
    except InputError as error:
        print(f"unmix: {error}", file=sys.stderr)
        return REFUSED
    except KeyboardInterrupt:
        print("unmix: interrupted.", file=sys.stderr)
        return INTERRUPTED


def _dispatch(words: list[str], is_program: bool) -> int:
    command, *rest = words or ["--help"]
    if command == "--version":
        print(f"unmix {__version__}")
    elif command in ("-h", "--help", "help"):
        print(command_help(rest[0]) if rest and rest[0] in COMMANDS else general_help())
    elif command not in COMMANDS:
        raise InputError(f"There is no command {command!r}. {suggest(command, COMMANDS)}")
    elif "-h" in rest or "--help" in rest:
        print(command_help(command))
    else:
        if cores := os.environ.get("SLURM_CPUS_PER_TASK"):  # torch would take a thread for each core of the node
            os.environ.setdefault("OMP_NUM_THREADS", cores)
        with _never_collected() if is_program else nullcontext():
            from unmix_torch.cli.app import run  # only now, so that help does not wait for torch

        return run(command, rest)
    return 0


@contextmanager
def _never_collected() -> Iterator[None]:
    """Keep the garbage collector off what is imported. Searching it, again and again and at exit, takes a second."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)
