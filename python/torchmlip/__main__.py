"""`python -m torchmlip` is `mlip`. That is the form that torchrun starts."""

from torchmlip.cli.mlip import app

app(prog_name="mlip")
