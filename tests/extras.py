"""Optional packages and programs. A test skips without one, but in CI it fails."""

import importlib
import os
import shutil

import pytest


def needs(module):
    return importlib.import_module(module) if os.environ.get("CI") else pytest.importorskip(module)


def needs_file(path):
    """A program on the PATH, or a file."""
    found = shutil.which(path) or (path if os.path.exists(path) else None)
    if found is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {path}")
    return found
