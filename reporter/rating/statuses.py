"""Whether a request failed: one rule for every source of usage."""

import re
from collections.abc import Collection

FAILED = ("error", "failed", "failure")
SUCCEEDED = (
    "ok",
    "success",
    "successful",
    "succeeded",
    "complete",
    "completed",
    "done",
    "finished",
)

_FIRST_ERROR_CODE = 400
_CODE = re.compile(r"([0-9]{1,18})(\.0*)?")


def failed(status: str, failed_statuses: Collection[str] = FAILED) -> bool:
    """Whether the status is a listed word, in any case, or an HTTP code of 400 or above."""
    word = status.strip().lower()
    if any(word == listed.strip().lower() for listed in failed_statuses):
        return True
    code = _CODE.fullmatch(word)
    return code is not None and int(code[1]) >= _FIRST_ERROR_CODE


def known(status: str, failed_statuses: Collection[str] = FAILED) -> bool:
    """Whether the status says how the request ended. Any other is billed, and should be named."""
    word = status.strip().lower()
    if not word or word in SUCCEEDED or _CODE.fullmatch(word):
        return True
    return failed(word, failed_statuses)
