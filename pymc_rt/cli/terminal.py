"""Messages for people, whatever their text and the terminal's encoding."""

import sys
import unicodedata

import click


def say(text: object, error: bool = False) -> None:
    """Control characters from a file are shown as escapes, so that they cannot steer the terminal."""
    shown = "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) == "Cc" and letter != "\n" else letter
        for letter in str(text)
    )
    encoding = getattr(sys.stderr if error else sys.stdout, "encoding", None) or "utf-8"
    click.echo(shown.encode(encoding, "backslashreplace").decode(encoding), err=error)
