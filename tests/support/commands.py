"""The command `mlip` within this process, which spares the start of another."""

import json
import shlex

from torchmlip.cli import mlip
from typer.testing import CliRunner


def invoke(line):
    return CliRunner().invoke(mlip.app, shlex.split(line), catch_exceptions=False)


def json_of(line):
    result = invoke(f"{line} --json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def error_of(line):
    result = invoke(line)
    assert (result.exit_code, result.stdout) == (1, ""), result.output
    assert "Traceback" not in result.stderr
    return result.stderr[result.stderr.index("Error: ") :]
