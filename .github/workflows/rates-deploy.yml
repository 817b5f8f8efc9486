# Makes Stripe and the reporter match the default branch. Off until the variable PULUMI_STACK is set.
name: Deploy rates

on:
  push:
    branches: [main]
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
    # Shared with the daily workflow. A release under way is never cancelled.
    concurrency:
      group: rates-deploy
      cancel-in-progress: false
    steps:
      # The branch's tip, not this run's commit: running an old job again must not restore old prices.
      - uses: actions/checkout@v5
        with:
          ref: main
          persist-credentials: false
      - uses: ./.github/actions/setup

      - name: Deploy
        env:
          PULUMI_STACK: ${{ vars.PULUMI_STACK }}
          PULUMI_ACCESS_TOKEN: ${{ secrets.PULUMI_ACCESS_TOKEN }}
          PULUMI_BACKEND_URL: ${{ vars.PULUMI_BACKEND_URL }}
          PULUMI_CONFIG_PASSPHRASE: ${{ secrets.PULUMI_CONFIG_PASSPHRASE }}
          STRIPE_API_KEY: ${{ secrets.STRIPE_API_KEY }}
          CLOUDFLARE_API_TOKEN: ${{ secrets.CLOUDFLARE_API_TOKEN }}
          CLOUDFLARE_ANALYTICS_TOKEN: ${{ secrets.CLOUDFLARE_ANALYTICS_TOKEN }}
          CLOUDFLARE_ACCOUNT_ID: ${{ vars.CLOUDFLARE_ACCOUNT_ID }}
        run: pulumi up --stack "$PULUMI_STACK" --yes --non-interactive
