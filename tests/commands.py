"""The command line in this process, and a study for it that needs no compilation."""

import io
import sys
from contextlib import redirect_stderr, redirect_stdout
from unittest.mock import patch

from meldapp import cli

MODEL = "theta ~ dnorm(0, 0.25)\n y ~ dnorm(theta, 2)"


def meldapp(*arguments):
    """The exit code, standard output and standard error."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    with (
        patch.object(sys, "argv", ["meldapp", *map(str, arguments)]),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        try:
            cli.main()
        except SystemExit as stop:
            code = stop.code or 0
    return code, out.getvalue(), err.getvalue()


def write_study(folder, *, model=MODEL, prior="dnorm(1, 1)", expert="Expert"):
    folder.mkdir(exist_ok=True)
    (folder / "trial.bug").write_text(f"model {{ {model} }}")
    (folder / "trial.csv").write_text("y\n1.5\n")
    (folder / "study.toml").write_text(
        "link = ['theta']\n[[submodel]]\nname = 'Trial'\nmodel = 'trial.bug'\ndata = ['trial.csv']\n"
        f"[[submodel]]\nname = '{expert}'\nprior = '{prior}'\n",
        encoding="utf-8",
    )
    return folder
