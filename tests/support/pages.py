"""Running a page of the manual."""

import re
import shlex

from support.programs import REPOSITORY, run, succeeded

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# make and pip would install, which `make test-installs` tries.
STAND_INS = """set -euo pipefail
mlip() {{
  if [ "$1" = train ]; then set -- "$@" training.epochs={epochs}; fi
  command mlip "$@"
}}
make() {{ command make --dry-run -C {repository} "$@" >/dev/null; }}
pip() {{ echo "pip $*"; }}
"""


def run_page(page, folder, epochs):
    """Runs the blocks of shell and Python. Others are files, named in their first line."""
    blocks, steps, files = BLOCK.findall(page.read_text()), [], []
    for language, text in blocks:
        if language == "sh":
            steps.append(text)
        elif language == "python":
            steps.append(f"python -c {shlex.quote(text)}")
        else:
            files.append((len(steps), f"printf %s {shlex.quote(text)} > {text.split()[1]}"))
    for place, command in reversed(files):  # the README shows its input after the command
        steps.insert(min(place, len(steps) - 1), command)
    start = STAND_INS.format(epochs=epochs, repository=shlex.quote(str(REPOSITORY)))
    process = succeeded(run("bash", "-c", "\n".join([start, *steps]), cwd=folder))
    assert not re.search(r"\w+Warning", process.stderr)  # a dependency's; ours begin with the word
    return process.stdout
