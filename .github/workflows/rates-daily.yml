# Starts dated prices, looks for changes made behind the files' back, and compares our prices with
# the upstream catalogue. Off until the variable PULUMI_STACK is set.
name: Daily rates

on:
  schedule:
    - cron: "7 0 * * *" # dated prices start at midnight UTC
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  deploy:
    if: vars.PULUMI_STACK != ''
    runs-on: ubuntu-latest
    environment: production
    concurrency:
      group: rates-deploy
      cancel-in-progress: false
    steps:
      - uses: actions/checkout@v5
        with:
          ref: main
          persist-credentials: false
      - uses: ./.github/actions/setup

      - name: Start the prices that are due
        env: &keys
          PULUMI_STACK: ${{ vars.PULUMI_STACK }}
          PULUMI_ACCESS_TOKEN: ${{ secrets.PULUMI_ACCESS_TOKEN }}
          PULUMI_BACKEND_URL: ${{ vars.PULUMI_BACKEND_URL }}
          PULUMI_CONFIG_PASSPHRASE: ${{ secrets.PULUMI_CONFIG_PASSPHRASE }}
          STRIPE_API_KEY: ${{ secrets.STRIPE_API_KEY }}
          CLOUDFLARE_API_TOKEN: ${{ secrets.CLOUDFLARE_API_TOKEN }}
          CLOUDFLARE_ANALYTICS_TOKEN: ${{ secrets.CLOUDFLARE_ANALYTICS_TOKEN }}
          CLOUDFLARE_ACCOUNT_ID: ${{ vars.CLOUDFLARE_ACCOUNT_ID }}
        run: pulumi up --stack "$PULUMI_STACK" --yes --non-interactive

      # Fails the run, and repairs nothing: someone may have had a reason.
      - name: Look for drift
        env: *keys
        run: |
          pulumi preview --stack "$PULUMI_STACK" --refresh --diff --expect-no-changes \
            --non-interactive

  upstream:
    if: vars.PULUMI_STACK != ''
    runs-on: ubuntu-latest
    timeout-minutes: 20
    permissions:
      contents: read
      issues: write
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: ./.github/actions/setup

      - name: Take the newest catalogue instead of the pinned one
        if: vars.GENAI_PRICES == 'latest'
        run: pip install --quiet --upgrade genai-prices

      - name: Compare with the catalogue
        id: sync
        run: |
          status=0
          tollbook sync --format markdown > "$RUNNER_TEMP/sync.md" || status=$?
          cat "$RUNNER_TEMP/sync.md" >> "$GITHUB_STEP_SUMMARY"
          case $status in
            0) echo "state=closed" >> "$GITHUB_OUTPUT" ;;
            1) echo "state=open" >> "$GITHUB_OUTPUT" ;;
            *) exit $status ;;
          esac

      - name: Keep one issue up to date
        env:
          GITHUB_TOKEN: ${{ github.token }}
          STATE: ${{ steps.sync.outputs.state }}
        run: python -m tollbook.review.github issue "$STATE" "$RUNNER_TEMP/sync.md"
