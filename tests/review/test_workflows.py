import os
import shutil
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pytest
import yaml

from tests.conftest import require
from tests.review.actions import REPOSITORY, GitHub, evaluate, run_job
from tests.review.rates import OPENAI, edited, folder, git, with_reason
from tollbook.errors import TollbookError
from tollbook.review.github import COMMENT_LIMIT, MARKER, compose
from tollbook.sandbox.cache import cache_directory, locked
from tollbook.sandbox.cloudflare import API_TOKEN
from tollbook.sandbox.engine import install
from tollbook.sandbox.server import serve
from tollbook.template import project as template

ROOT = Path(__file__).parents[2]
ACTIONLINT = "v1.7.12"
DEARER = edited(OPENAI, "output: 10 ", "output: 12 ")
PULL = {
    "github.event.pull_request.number": "7",
    "github.event.pull_request.head.repo.full_name": REPOSITORY,
}
SECRETS = (
    "PULUMI_CONFIG_PASSPHRASE",
    "STRIPE_API_KEY",
    "CLOUDFLARE_API_TOKEN",
    "CLOUDFLARE_ANALYTICS_TOKEN",
)
VARIABLES = ("PULUMI_STACK", "PULUMI_BACKEND_URL", "CLOUDFLARE_ACCOUNT_ID")


def actionlint():
    home = cache_directory() / f"actionlint-{ACTIONLINT}"
    with locked(home):
        if not (home / "actionlint").exists():
            if not shutil.which("go"):
                raise TollbookError("Go is needed to build actionlint")
            module = f"github.com/rhysd/actionlint/cmd/actionlint@{ACTIONLINT}"
            env = {**os.environ, "GOBIN": str(home), "CGO_ENABLED": "0"}
            built = subprocess.run(
                ["go", "install", module], env=env, capture_output=True, text=True
            )
            if built.returncode:
                raise TollbookError(f"actionlint could not be built: {built.stderr}")
    return home / "actionlint"


@pytest.fixture
def github():
    service = GitHub()
    with serve(service) as server:
        service.url = server.url
        yield service


@pytest.fixture
def project(tmp_path):
    root = tmp_path / "prices"
    template.create(root)
    shutil.rmtree(root / "rates")
    shutil.rmtree(root / "vendor", ignore_errors=True)
    git("init", cwd=root)
    commit(root, OPENAI)
    (root / ".venv").symlink_to(sys.prefix)
    return root


def commit(project, prices, plan=""):
    folder(project / "rates", prices, plan)
    git("add", "rates", cwd=project)
    git("commit", "--allow-empty", "-m", "prices", cwd=project)


@pytest.fixture
def runner(github):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return {**os.environ, "PATH": path, "GITHUB_API_URL": github.url}


@pytest.mark.runtime
def test_actionlint_passes_here_and_in_a_new_project(project):
    def lint(root):
        workflows = sorted((root / ".github/workflows").iterdir())
        return subprocess.run([require(actionlint), *workflows], cwd=root, capture_output=True)

    for root in ROOT, project:
        assert lint(root).stdout.decode() == ""
    review = project / ".github/workflows/rates-review.yml"
    review.write_text(edited(review.read_text(), "steps.preview.", "steps.absent."))
    assert lint(project).returncode == 1


def test_one_comment_is_updated_through_faults_refusals_and_fixes(project, github, runner):
    quoted = {"user": {"login": "someone"}, "body": f"{MARKER} quoted"}
    github.comments += [{"id": n, **quoted} for n in range(130)]
    for prices, failed, opening in (
        (DEARER, [], "**1 price rises.**"),
        (edited(OPENAI, "0.60", "0,60"), ["Check the rate files"], "**The rate files have faults"),
        (
            edited(OPENAI, "10 per 1M", "10 per 1K"),
            ["Compare prices"],
            "**1 price rises; the guards",
        ),
    ):
        commit(project, OPENAI)
        commit(project, prices)
        job = run_job(project, "rates-review.yml", "review", PULL, runner)
        assert job.failed == failed, job.log
        assert len(github.comments) == 131
        assert github.comments[-1]["body"].startswith(f"{MARKER}\n{opening}")


@pytest.mark.parametrize(
    "outsider",
    [
        {"github.event.pull_request.head.repo.full_name": "stranger/prices"},
        {"github.actor": "dependabot[bot]"},
    ],
)
def test_a_fork_gets_the_diff_and_no_secrets(project, github, runner, outsider):
    commit(project, DEARER)
    secrets = {f"secrets.{name}": "hush" for name in SECRETS}
    context = {**PULL, **outsider, **secrets, "vars.PULUMI_STACK": "dev"}
    job = run_job(project, "rates-review.yml", "review", context, runner)
    assert job.failed == []
    assert job.summary.startswith("**1 price rises.**")
    assert "hush" not in str(job.ran)
    assert github.comments == []


@pytest.mark.parametrize(
    "variables", [{}, {"vars.PULUMI_STACK": "dev", "vars.RATES_REVIEW": "files"}]
)
def test_a_review_of_the_files_alone_needs_no_secret_and_no_environment(
    project, github, runner, variables
):
    commit(project, DEARER)
    context = {**PULL, **variables, **{f"secrets.{name}": "hush" for name in SECRETS}}
    job = run_job(project, "rates-review.yml", "review", context, runner)
    assert job.failed == []
    assert "hush" not in str(job.ran)
    assert "**1 price rises.**" in github.comments[0]["body"]
    workflow = yaml.safe_load((project / ".github/workflows/rates-review.yml").read_text())
    environment = workflow["jobs"]["review"]["environment"]
    assert evaluate(environment, context) == ""
    assert evaluate(environment, {"vars.PULUMI_STACK": "dev"}) == "preview"


def test_pulumi_is_installed_by_the_action_for_node_24_at_the_tested_version(project):
    steps = yaml.safe_load((project / ".github/actions/setup/action.yml").read_text())["runs"][
        "steps"
    ]
    assert {"uses": "pulumi/actions@v7", "with": {"pulumi-version": install.VERSION}} in steps


def test_a_refusal_by_github_fails_the_job_in_one_sentence(project, runner):
    commit(project, DEARER)
    job = run_job(project, "rates-review.yml", "review", {**PULL, "github.token": "x"}, runner)
    assert job.failed == ["Post the comment"]
    assert "GitHub refused GET issues/7/comments" in job.log
    assert "Traceback" not in job.log


def test_the_largest_diff_and_preview_fit_in_a_comment(tmp_path):
    (tmp_path / "diff.md").write_text("x" * 60_000)
    (tmp_path / "impact.txt").write_text("not deployed " * 1000)
    (tmp_path / "preview.txt").write_text("`" * 200_000 + "\nthe last line")
    comment = compose(tmp_path, "success", "failure")
    assert len(MARKER + comment) < COMMENT_LIMIT
    assert "Revenue is not shown" in comment
    assert "the last line" in comment


def test_one_issue_is_open_while_upstream_differs(project, github, runner):
    states = []
    model = "provider: openai\nmodels:\n  tts-1: {characters: %d per 1M characters}\n"
    for dollars in 15, 16, 16, 15:
        commit(project, model % dollars)
        job = run_job(project, "rates-daily.yml", "upstream", {"vars.PULUMI_STACK": "dev"}, runner)
        assert job.failed == [], job.log
        states.append([issue.get("state", "open") for issue in github.issues])
    assert states == [[], ["open"], ["open"], ["closed"]]


def test_nothing_is_deployed_until_a_stack_is_named(project, runner):
    for workflow in "rates-deploy.yml", "rates-daily.yml":
        assert run_job(project, workflow, "deploy", {}, runner).ran == {}


@pytest.mark.engine
def test_a_dated_price_from_review_to_its_day(project, github, sandbox):
    def run(workflow, name="deploy"):
        env = {**sandbox.environment(project), "GITHUB_API_URL": github.url}
        env["CLOUDFLARE_ANALYTICS_TOKEN"] = "reader"
        context = {f"secrets.{key}": env.pop(key) for key in SECRETS}
        context |= {f"vars.{key}": env.pop(key) for key in VARIABLES}
        return run_job(project, workflow, name, PULL | context, env)

    def prices():
        return sorted(Decimal(rate["unit_amount"]) for rate in sandbox.stripe.rates())

    sandbox.cloudflare.tokens[API_TOKEN].remove("Account Analytics Read")
    sandbox.cloudflare.tokens["reader"] = {"Account Analytics Read"}
    assert (job := run("rates-deploy.yml")).failed == [], job.log
    before = prices()
    sandbox.analytics.write("org_a", "openai", "gpt-4o-mini", 8_000_000, 2_000_000, 0)
    sandbox.clock.advance(3600)
    sandbox.cron()

    doubling = OPENAI + "    from: {2026-11-03: {output: 1.20 per 1M tokens}}\n"
    commit(project, doubling)
    assert run("rates-review.yml", "review").failed == ["Compare prices"]
    comment = github.comments[0]["body"]
    assert r"From 2026-11-03, 1 price rises, taking revenue from \$6.00 to \$12.00" in comment

    commit(project, OPENAI)
    commit(project, doubling, with_reason(comment.split("```yaml\n")[1].split("```")[0]))
    assert (job := run("rates-review.yml", "review")).failed == [], job.log
    (posted,) = github.comments
    assert "<code>pulumi preview</code> passed" in posted["body"]
    assert prices() == before

    sandbox.clock.advance(86_400)
    assert (job := run("rates-daily.yml")).failed == [], job.log
    assert prices() == [Decimal("0.00012"), Decimal("0.001")] != before

    sandbox.stripe.set_rate(sandbox.stripe.rates()[0]["metered_item"]["id"], "0.5")
    assert run("rates-daily.yml").failed == ["Look for drift"]
