"""What this stack's own state holds, as of its last checkpoint.

Adoption must know. Given `import_`, the engine compares that id with the one in state, and where
they differ it imports a replacement and DELETES the original, which here is the same object. They
differ for everything that Pulumi created, because Cloudflare's import ids start with the account.
So a resource may be imported only while it is absent from the state. Stack outputs cannot tell,
since a killed `pulumi up` writes none; the engine's `readStackResourceOutputs` reads the resources.
"""

from collections.abc import Mapping
from typing import Any

import pulumi
from pulumi.runtime.stack import wait_for_rpcs
from pulumi.runtime.sync_await import _sync_await

from tollbook.errors import TollbookError


class State:
    def __init__(self, resources: Mapping[str, Mapping[str, Any]]) -> None:
        self._outputs = {
            (resource["type"], urn.split("::", 3)[3]): resource.get("outputs") or {}
            for urn, resource in resources.items()
        }

    @classmethod
    def read(cls) -> "State":
        name = f"{pulumi.get_organization()}/{pulumi.get_project()}/{pulumi.get_stack()}"
        _sync_await(_checkpoint_at_rest())
        try:
            reply = pulumi.runtime.invoke(
                "pulumi:pulumi:readStackResourceOutputs", {"stackName": name}
            ).value
        except Exception as error:
            raise TollbookError(f"Pulumi could not read the state of {name}: {error}") from None
        return cls(reply.get("outputs") or {})

    def holds(self, kind: str, name: str) -> bool:
        return (kind, name) in self._outputs

    def outputs(self, kind: str, name: str) -> Mapping[str, Any]:
        return self._outputs.get((kind, name), {})


async def _checkpoint_at_rest() -> None:
    """Wait until the engine has saved all that was declared so far, the stack itself included.

    The engine reads the checkpoint from the backend, and takes no lock against its own writes. A
    `file://` backend replaces the checkpoint atomically, but empties and rewrites the `.attrs` file
    beside it, and a read in between fails with "failed to load checkpoint: EOF". The engine answers
    a registration only once it is saved, so no write is under way when none is outstanding.
    """
    if root := pulumi.runtime.get_root_resource():
        await root.urn.future()
    await wait_for_rpcs(await_all_outstanding_tasks=False)
