"""The `unsmear` command."""

import io
import sys
from contextlib import ExitStack

from unsmear.errors import InputError, UnsmearError


def _with_plot_named(words: list[str]) -> list[str]:
    """`--plot` needs no file in any command, but typer has no option whose value is optional."""
    if words[:1] not in (["run"], ["inspect"], ["measure"]) or "--plot" not in words:
        return words
    at = words.index("--plot")
    if words[at + 1 :] and not words[at + 1].startswith("-"):
        return words
    named = [] if words[0] == "measure" else [f"--plot={words[0]}.png"]  # measure draws unasked
    return [*words[:at], *named, *words[at + 1 :]]


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a Windows code page has no λ
    with ExitStack() as stack:
        if sys.argv[1:2] == ["run"] and not {"-h", "--help"} & set(sys.argv):
            from unsmear.runtime.launching import launching_early

            stack.enter_context(launching_early())
        from unsmear.cli.commands import app
        from unsmear.cli.output import tell

        try:
            app(_with_plot_named(sys.argv[1:]), prog_name="unsmear")
        except UnsmearError as error:
            tell("error", str(error))
            sys.exit(2 if isinstance(error, InputError) else 1)
