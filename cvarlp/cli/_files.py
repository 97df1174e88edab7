"""The files that a command is asked to write."""

import argparse
import re
from pathlib import Path
from typing import Any

from cvarlp.support._errors import ModelError
from cvarlp.support._files import check_writable, replacing

_SUFFIXES = {
    "save": (".npz",),
    "policy": (".csv", ".xlsx"),
    "report": (".html", ".htm"),
    "plot": (".png", ".pdf", ".svg"),
}
# Suffixes that promise a format. With any other, such as .txt or none, a file that is no plot gets the usual one.
_FORMATS = re.compile(
    r"\.(npz|npy|csv|tsv|xls.?|ods|odt|numbers|html?|md|docx?|pptx?|rtf|tex|pdf|png|svg|jpe?g|gif|tiff?"
    r"|jsonl?|ya?ml|xml|parquet|feather|arrow|pkl|pickle|mat|h5|rds|sqlite|db|gz|bz2|xz)"
)
_INPUTS = {"rewards": "the table of --rewards", "compare": "the policy of --compare"}


def check_outputs(args: argparse.Namespace) -> None:
    """Refuse, before any long work, an output that cannot be written, overwrites an input or has a wrong suffix."""
    paths = {option: path for option in _SUFFIXES if (path := getattr(args, option, None)) is not None}
    for path in paths.values():
        check_writable(path)
    written = [Path(path).resolve() for path in paths.values()]
    if len({Path(args.model).resolve(), *written}) <= len(written):
        raise ModelError("the model, --save, --policy, --report and --plot must be different files")
    for option, what in _INPUTS.items():
        if (source := getattr(args, option, None)) and Path(source).is_file() and Path(source).resolve() in written:
            raise ModelError(f"an output would overwrite {what}")
    for option, path in paths.items():
        suffix, known = Path(path).suffix.lower(), _SUFFIXES[option]
        if suffix not in known and (option == "plot" or _FORMATS.fullmatch(suffix)):
            hint = "; for a PDF, print the page from a browser" if option == "report" else ""
            raise ModelError(
                f"the name for --{option} must end in {'one of ' * (len(known) > 1)}{', '.join(known)}{hint}"
            )


def save_plot(axes: Any, path: str) -> None:
    with replacing(path) as stream:
        axes.figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=150)
