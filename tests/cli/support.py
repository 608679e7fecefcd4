import json

from typer.testing import CliRunner

from exchrisk_jax.cli import _app


def run(line, *more):
    """The command, in this process."""
    return CliRunner().invoke(_app, [*line.split(), *map(str, more)], catch_exceptions=False)


def document(line, *more):
    result = run(line, *more, "--format", "json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=_not_strict)


def _not_strict(constant):
    raise AssertionError(f"{constant} is not JSON")


def figures(found, field="value"):
    return {(row["method"], row["measure"], row["at"]): row[field] for row in found["rows"]}


def check_refused(result, message):
    assert (result.exit_code, result.stdout) == (2, "")
    assert len(result.stderr.splitlines()) == 1
    assert message in result.stderr
