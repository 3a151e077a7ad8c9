"""Commands and keys as they can be pasted into the user's shell."""

import re
import shlex
import sys
from collections.abc import Iterable

PLAIN_ON_WINDOWS = re.compile(r"[\w+=:./\\~\[\]-]+")


def quote(word: str) -> str:
    """`word` as one argument. Windows gets double quotes, since cmd.exe passes single quotes on to the program."""
    if sys.platform != "win32":
        return shlex.quote(word)
    if PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    # Backslashes are special only before a quote, where they must be doubled. That includes the closing one.
    escaped = re.sub(r'(\\*)("|\Z)', r"\1\1\2\2", word)
    return f'"{escaped}"'


def join(words: Iterable[str]) -> str:
    """A command line of `words`."""
    return " ".join(map(quote, words))
