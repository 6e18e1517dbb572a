"""What a command leaves: text, JSON data, and a folder."""

import math
import re
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

from aaq_jax.support.digests import digest
from aaq_jax.support.display import Summary

_MOST_ROWS = 1000


class Output(NamedTuple):
    """`data` is printed with --json, and else `text`."""

    data: dict[str, object]
    text: str


def as_strict_json(value: object) -> object:
    """JSON has no NaN and no infinity, so they become null."""
    if isinstance(value, dict):
        return {key: as_strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_text(summary: Summary, *paragraphs_after: str) -> str:
    paragraphs = [summary.text(_MOST_ROWS)]
    if len(summary.rows) > _MOST_ROWS:
        paragraphs.append("--json gives every row.")
    return "\n\n".join([*paragraphs, *paragraphs_after])


def output_folder(arguments: Namespace, name: str, *identity: object) -> Path:
    """--out, or else a folder that only the same command with the same `identity` would get."""
    if arguments.out:
        return Path(arguments.out)
    stem = re.sub(r"[^\w.-]+", "-", name)
    return Path("runs") / f"{stem}-{arguments.command}-{digest(identity)[:8]}"
