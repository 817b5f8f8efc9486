# Tells the reviewer what a pull request does to the money, in one comment that updates in place.
# A pull request from a fork gets no secrets and cannot comment: its diff is in the run's summary.
# With the variable RATES_REVIEW set to `files`, or with no PULUMI_STACK, no pull request gets any.
name: Review rates

on:
  pull_request:

permissions:
  contents: read
  pull-requests: write

concurrency:
  group: rates-review-${{ github.event.pull_request.number }}
  cancel-in-progress: true

defaults:
  run:
    shell: bash

jobs:
  review:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    environment: ${{ vars.PULUMI_STACK != '' && vars.RATES_REVIEW != 'files' && 'preview' || '' }}
    env:
      TRUSTED: ${{ github.event.pull_request.head.repo.full_name == github.repository && github.actor != 'dependabot[bot]' }}
      PULUMI_STACK: ${{ vars.RATES_REVIEW != 'files' && vars.PULUMI_STACK || '' }}
    steps:
      # GitHub checks out the merge commit. Its first parent is the base branch.
      - uses: actions/checkout@v5
        with:
          fetch-depth: 2
          persist-credentials: false
      - uses: ./.github/actions/setup

      - name: Check the rate files
        id: check
        run: tollbook check 2>&1 | tee "$RUNNER_TEMP/check.txt"

      - name: Compare prices
        run: |
          tollbook diff HEAD^1 HEAD --format markdown 2> "$RUNNER_TEMP/diff.txt" |
            tee "$RUNNER_TEMP/diff.md"

      # Without the ledger the comment still has the prices, and the preview runs the same guards.
      - name: Compare prices on the last 30 days of usage
        if: ${{ !cancelled() && steps.check.outcome == 'success' && env.TRUSTED == 'true' && env.PULUMI_STACK != '' }}
        continue-on-error: true
        env: &keys
          PULUMI_ACCESS_TOKEN: ${{ secrets.PULUMI_ACCESS_TOKEN }}
          PULUMI_BACKEND_URL: ${{ vars.PULUMI_BACKEND_URL }}
          PULUMI_CONFIG_PASSPHRASE: ${{ secrets.PULUMI_CONFIG_PASSPHRASE }}
          STRIPE_API_KEY: ${{ secrets.STRIPE_API_KEY }}
          CLOUDFLARE_API_TOKEN: ${{ secrets.CLOUDFLARE_API_TOKEN }}
          CLOUDFLARE_ANALYTICS_TOKEN: ${{ secrets.CLOUDFLARE_ANALYTICS_TOKEN }}
          CLOUDFLARE_ACCOUNT_ID: ${{ vars.CLOUDFLARE_ACCOUNT_ID }}
        run: |
          tollbook diff HEAD^1 HEAD --ledger --format markdown 2> "$RUNNER_TEMP/impact.txt" |
            tee "$RUNNER_TEMP/impact.md"

      - name: Preview the deployment
        id: preview
        if: env.TRUSTED == 'true' && env.PULUMI_STACK != ''
        env: *keys
        run: |
          pulumi preview --stack "$PULUMI_STACK" --non-interactive --color never 2>&1 |
            tee "$RUNNER_TEMP/preview.txt"

      - name: Write the comment
        if: ${{ !cancelled() && steps.check.outcome != 'skipped' }}
        env:
          CHECK: ${{ steps.check.outcome }}
          PREVIEW: ${{ steps.preview.outcome }}
        run: |
          python -m tollbook.review.github compose "$RUNNER_TEMP" \
            --check "$CHECK" --preview "$PREVIEW" > "$RUNNER_TEMP/comment.md"
          cat "$RUNNER_TEMP/comment.md" >> "$GITHUB_STEP_SUMMARY"

      - name: Post the comment
        if: ${{ !cancelled() && steps.check.outcome != 'skipped' && env.TRUSTED == 'true' }}
        env:
          GITHUB_TOKEN: ${{ github.token }}
          NUMBER: ${{ github.event.pull_request.number }}
        run: python -m tollbook.review.github comment "$NUMBER" "$RUNNER_TEMP/comment.md"
