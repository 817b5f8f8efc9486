# yaml-language-server: $schema=../tollbook/catalog/rates.schema.json
# Standard list prices, read from genai-prices 0.4.0, which takes them from the page below.
provider: cohere
source: https://cohere.com/pricing
checked: 2026-12-21
currency: usd
other_tokens: ordinary
models:
  command-a:
    name: Command A
    aliases: [command-a-03-2025]
    input: 2.50 per 1M tokens
    output: 10 per 1M tokens
  command-r-plus-08-2024:
    name: Command R+ (08-2024)
    input: 2.50 per 1M tokens
    output: 10 per 1M tokens
  command-r-08-2024:
    name: Command R (08-2024)
    input: 0.15 per 1M tokens
    output: 0.60 per 1M tokens
  command-r7b:
    name: Command R7B
    aliases: [command-r7b-12-2024]
    input: 0.0375 per 1M tokens
    output: 0.15 per 1M tokens
  embed-v5.0-pro:
    name: Embed 5 Pro
    input: 0.12 per 1M tokens
  embed-v4.0:
    name: Embed v4.0
    input: 0.12 per 1M tokens
