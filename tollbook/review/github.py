"""The workflows' steps that write to GitHub: `python -m tollbook.review.github`."""

import argparse
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import httpx

from tollbook.errors import TollbookError
from tollbook.render.document import fenced

COMMENT_LIMIT = 65_536  # characters, set by GitHub
MARKER = "<!-- tollbook -->"
AUTHOR = "github-actions[bot]"
ISSUE_TITLE = "Upstream prices differ from ours"


def compose(folder: Path, check: str, preview: str) -> str:
    """The comment, from the files that the earlier steps wrote and those steps' outcomes."""

    def output(name: str) -> str:
        path = folder / name
        return path.read_text("utf-8", "replace").strip() if path.exists() else ""

    def problem(name: str) -> str:
        return fenced(_shortened(output(name), 1000))

    if check != "success":
        title = "**The rate files have faults, so no prices were compared.**"
        return f"{title}\n\n{fenced(_shortened(output('check.txt'), COMMENT_LIMIT // 4))}"
    diff = output("impact.md") or output("diff.md")
    if not diff:
        diff = f"**The prices could not be compared.**\n\n{problem('diff.txt')}"
    elif output("impact.txt") and not output("impact.md"):
        diff += f"\n\nRevenue is not shown, as the ledger was not read:\n\n{problem('impact.txt')}"
    if preview == "skipped":
        return f"{diff}\n\nThe rate files are valid. `pulumi preview` was not run."
    verdict = "passed" if preview == "success" else "<b>failed</b>"
    # A third, because a log full of backticks makes both fences as long as itself.
    log = fenced(_shortened(output("preview.txt"), (COMMENT_LIMIT - len(diff) - 500) // 3))
    summary = f"<summary>The rate files are valid. <code>pulumi preview</code> {verdict}.</summary>"
    return f"{diff}\n\n<details>{summary}\n\n{log}\n\n</details>"


def _shortened(text: str, most: int) -> str:
    if len(text) <= most:
        return text
    half = max(most // 2 - 40, 1)
    return f"{text[:half]}\n... the workflow's log has the rest ...\n{text[-half:]}"


class Repository:
    def __init__(self) -> None:
        try:
            name, token = os.environ["GITHUB_REPOSITORY"], os.environ["GITHUB_TOKEN"]
            base = os.environ["GITHUB_API_URL"]
        except KeyError as error:
            raise TollbookError(f"{error.args[0]} is not set: this runs in a workflow.") from None
        self._http = httpx.Client(
            base_url=f"{base}/repos/{name}/",
            headers={"Authorization": f"Bearer {token}", "Accept": "application/vnd.github+json"},
            timeout=30,
        )

    def comment(self, number: int, text: str) -> None:
        path, body = f"issues/{number}/comments", f"{MARKER}\n{text}"
        if ours := next(self._ours(path), None):
            self._call("PATCH", f"issues/comments/{ours['id']}", json={"body": body})
        else:
            self._call("POST", path, json={"body": body})

    def issue(self, state: str, text: str) -> None:
        body = f"{MARKER}\n{text}"
        if ours := next(self._ours("issues"), None):
            self._call("PATCH", f"issues/{ours['number']}", json={"body": body, "state": state})
        elif state == "open":
            self._call("POST", "issues", json={"title": ISSUE_TITLE, "body": body})

    def _ours(self, path: str) -> Iterator[dict[str, Any]]:
        """Anyone can quote the marker, so the author counts too."""
        url: str | None = f"{path}?per_page=100"
        while url:
            response = self._call("GET", url)
            for entry in response.json():
                author = (entry["user"] or {}).get("login")
                if author == AUTHOR and (entry["body"] or "").startswith(MARKER):
                    yield entry
            url = response.links.get("next", {}).get("url")

    def _call(self, method: str, url: str, json: object = None) -> httpx.Response:
        try:
            return self._http.request(method, url, json=json).raise_for_status()
        except httpx.HTTPStatusError as error:
            answer = f"{error.response.status_code} {error.response.text[:300]}"
            raise TollbookError(f"GitHub refused {method} {url}: {answer}") from None
        except httpx.HTTPError as error:
            raise TollbookError(f"GitHub could not be reached: {error}") from None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    steps = parser.add_subparsers(dest="step", required=True)
    step = steps.add_parser("compose", help="print the pull request's comment")
    step.add_argument("folder", type=Path)
    step.add_argument("--check", required=True)
    step.add_argument("--preview", required=True)
    step = steps.add_parser("comment", help="post the comment, or update it")
    step.add_argument("number", type=int)
    step.add_argument("file", type=Path)
    step = steps.add_parser("issue", help="open, update or close the issue on upstream prices")
    step.add_argument("state", choices=("open", "closed"))
    step.add_argument("file", type=Path)
    args = parser.parse_args()
    try:
        if args.step == "compose":
            print(compose(args.folder, args.check, args.preview))
        elif args.step == "comment":
            Repository().comment(args.number, args.file.read_text("utf-8"))
        else:
            Repository().issue(args.state, args.file.read_text("utf-8"))
    except TollbookError as error:
        print(error, file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
