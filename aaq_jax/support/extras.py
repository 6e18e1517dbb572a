"""Packages that only some features need."""

import importlib
from types import ModuleType

from aaq_jax.support.checks import InputError


def missing_extra(package: str, extra: str, note: str = "") -> InputError:
    return InputError(
        f"this needs the package {package}: run `pip install {package}`, "
        f'or `pip install ".[{extra}]"` in a clone of aaq-jax{note}'
    )


def import_extra(module: str, extra: str, note: str = "") -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise missing_extra(module.partition(".")[0], extra, note) from None
