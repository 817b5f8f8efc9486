"""The state is read through the engine, which must not be writing it at that moment."""

import subprocess
import sys

import pytest

from tests.stack.project import ROOT

# The engine's side of the race, with the write drawn out: a registration is being saved until a
# read has run into it, or until half a second shows that none is coming.
PROGRAM = """
import asyncio, sys, threading
import pulumi
from pulumi.runtime import mocks, settings
from pulumi.runtime.stack import run_in_stack
from tollbook.stack.state import State

slow = sys.argv[1]
saved, read = threading.Event(), threading.Event()

class Backend(mocks.Mocks):
    def new_resource(self, args):
        return args.name, {}

    def call(self, args):
        torn = not saved.is_set()
        read.set()
        if torn:
            raise OSError("failed to load checkpoint: EOF")
        return {"outputs": {"urn:pulumi:dev::p::a:b:C::ledger": {"type": "a:b:C"}}}

class Engine(mocks.MockMonitor):
    def RegisterResource(self, request):
        if request.type == slow:
            read.wait(0.5)
            saved.set()
        return super().RegisterResource(request)

def program():
    pulumi.CustomResource("own:index:Thing", "declared-before-deploy")
    print(State.read().holds("a:b:C", "ledger"))

async def main():
    engine = mocks.MockEngine(None)
    settings.configure(mocks.MockSettings(
        monitor=Engine(Backend()), engine=engine, project="p", stack="dev", dry_run=False
    ))
    await run_in_stack(program)

asyncio.run(main())
"""


@pytest.mark.parametrize("saving", ["pulumi:pulumi:Stack", "own:index:Thing"])
def test_the_state_is_not_read_while_a_resource_is_being_saved(saving):
    command = [sys.executable, "-c", PROGRAM, saving]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (0, "True\n"), done.stderr
