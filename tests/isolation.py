"""Running a command in a network namespace that has only loopback."""

import os
import subprocess

import pytest

_NAMESPACE = ["unshare", "--net", *([] if os.geteuid() == 0 else ["--map-root-user"])]
_PREFIX = [*_NAMESPACE, "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


def run_isolated(command, **environment):
    try:
        subprocess.run([*_PREFIX, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        if os.environ.get("CI"):
            raise
        pytest.skip("needs Linux network namespaces, unshare and ip")
    result = subprocess.run(
        [*_PREFIX, *map(str, command)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert result.returncode == 0, result.stderr[-4000:]
    return result.stdout
