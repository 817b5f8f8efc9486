"""A stack whose state is in a bucket or a folder keeps its keys under a passphrase."""

import os
import pty
import select
import subprocess
import sys

import pytest

from tests.stack.project import Project

pytestmark = pytest.mark.engine

COMMAND = [sys.executable, "-m", "tollbook", "doctor", "--json"]
KEY = "sk_test_MARKER"


@pytest.fixture
def locked(sandbox, tmp_path):
    """How to start a command that has neither the passphrase nor a key in its environment."""
    stack = Project(sandbox, tmp_path, "prepriced")
    stack.pulumi("config", "set", "--secret", "tollbook:stripeApiKey", KEY)
    env = sandbox.environment(tmp_path)
    stack.pulumi("config", "set", "--secret", "cloudflare:apiToken", env["CLOUDFLARE_API_TOKEN"])
    for name in "PULUMI_CONFIG_PASSPHRASE", "STRIPE_API_KEY", "CLOUDFLARE_API_TOKEN":
        del env[name]
    return {"cwd": tmp_path, "env": env, "text": True, "start_new_session": True}


def test_at_a_terminal_it_is_asked_for_until_it_is_right(locked):
    ours, theirs = pty.openpty()
    shown = b""
    with subprocess.Popen(
        COMMAND, stdin=theirs, stderr=theirs, stdout=subprocess.PIPE, **locked
    ) as command:
        try:
            for number, typed in enumerate((b"a guess\n", b"sandbox\n"), 1):
                while shown.count(b"Enter the stack's passphrase") < number:
                    assert select.select([ours], [], [], 120)[0], shown
                    shown += os.read(ours, 4096)
                os.write(ours, typed)
            printed, _ = command.communicate(timeout=120)
        finally:
            command.kill()
            os.close(ours)
            os.close(theirs)
    assert (command.returncode, printed[0]) == (0, "{"), printed
    assert b"That is not the passphrase" in shown
    assert b"a guess" not in shown
    assert KEY not in printed


def test_with_no_terminal_the_variable_is_named(locked):
    done = subprocess.run(
        COMMAND, stdin=subprocess.DEVNULL, capture_output=True, timeout=120, **locked
    )
    assert done.returncode == 2
    assert "PULUMI_CONFIG_PASSPHRASE" in done.stderr
