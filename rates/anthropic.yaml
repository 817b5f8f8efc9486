# yaml-language-server: $schema=../tollbook/catalog/rates.schema.json
# Standard list prices, read from genai-prices 0.4.0, which takes them from the page below.
# A rate card has no room for every variant: any but batch is held until you add it.
provider: anthropic
source: https://www.anthropic.com/pricing#api
checked: 2026-12-21
currency: usd
other_tokens: ordinary
# Anthropic's own input count leaves out cached tokens. Remove this if your gateway adds them in.
input_includes_cached: false
models:
  claude-fable-5-2:
    name: Claude Fable 5.2
    input: 8 per 1M tokens
    cached_input: 0.20 per 1M tokens
    cache_write: 10 per 1M tokens
    cache_write_1h: 16 per 1M tokens
    output: 40 per 1M tokens
    counts:
      web_search: 10 per 1K
    variants:
      batch:
        input: 4 per 1M tokens
        cached_input: 0.10 per 1M tokens
        cache_write: 5 per 1M tokens
        cache_write_1h: 8 per 1M tokens
        output: 20 per 1M tokens
  claude-opus-5-5:
    name: Claude Opus 5.5
    input: 4 per 1M tokens
    cached_input: 0.20 per 1M tokens
    cache_write: 5 per 1M tokens
    cache_write_1h: 8 per 1M tokens
    output: 20 per 1M tokens
    counts:
      web_search: 10 per 1K
    variants:
      batch:
        input: 2 per 1M tokens
        cached_input: 0.10 per 1M tokens
        cache_write: 2.50 per 1M tokens
        cache_write_1h: 4 per 1M tokens
        output: 10 per 1M tokens
  claude-opus-5:
    name: Claude Opus 5
    input: 5 per 1M tokens
    cached_input: 0.50 per 1M tokens
    cache_write: 6.25 per 1M tokens
    cache_write_1h: 10 per 1M tokens
    output: 25 per 1M tokens
    counts:
      web_search: 10 per 1K
    variants:
      batch:
        input: 2.50 per 1M tokens
        cached_input: 0.25 per 1M tokens
        cache_write: 3.125 per 1M tokens
        cache_write_1h: 5 per 1M tokens
        output: 12.50 per 1M tokens
  claude-opus-4-6:
    name: Claude Opus 4.6
    input: 5 per 1M tokens
    cached_input: 0.50 per 1M tokens
    cache_write: 6.25 per 1M tokens
    cache_write_1h: 10 per 1M tokens
    output: 25 per 1M tokens
    counts:
      web_search: 10 per 1K
    variants:
      batch:
        input: 2.50 per 1M tokens
        cached_input: 0.25 per 1M tokens
        cache_write: 3.125 per 1M tokens
        cache_write_1h: 5 per 1M tokens
        output: 12.50 per 1M tokens
  claude-opus-4-5:
    name: Claude Opus 4.5
    aliases: [claude-opus-4-5-20251101]
    input: 5 per 1M tokens
    cached_input: 0.50 per 1M tokens
    cache_write: 6.25 per 1M tokens
    cache_write_1h: 10 per 1M tokens
    output: 25 per 1M tokens
    counts:
      web_search: 10 per 1K
    variants:
      batch:
        input: 2.50 per 1M tokens
        cached_input: 0.25 per 1M tokens
        cache_write: 3.125 per 1M tokens
        cache_write_1h: 5 per 1M tokens
        output: 12.50 per 1M tokens
  claude-sonnet-5-5:
    name: Claude Sonnet 5.5
    input: 2 per 1M tokens
    cached_input: 0.10 per 1M tokens
    cache_write: 2.50 per 1M tokens
    cache_write_1h: 4 per 1M tokens
    output: 10 per 1M tokens
    counts:
      web_search: 10 per 1K
    variants:
      batch:
        input: 1 per 1M tokens
        cached_input: 0.05 per 1M tokens
        cache_write: 1.25 per 1M tokens
        cache_write_1h: 2 per 1M tokens
        output: 5 per 1M tokens
  claude-sonnet-5:
    name: Claude Sonnet 5
    input: 2 per 1M tokens
    cached_input: 0.20 per 1M tokens
    cache_write: 2.50 per 1M tokens
    cache_write_1h: 4 per 1M tokens
    output: 10 per 1M tokens
    counts:
      web_search: 10 per 1K
    variants:
      batch:
        input: 1 per 1M tokens
        cached_input: 0.10 per 1M tokens
        cache_write: 1.25 per 1M tokens
        cache_write_1h: 2 per 1M tokens
        output: 5 per 1M tokens
  claude-sonnet-4-6:
    name: Claude Sonnet 4.6
    input: 3 per 1M tokens
    cached_input: 0.30 per 1M tokens
    cache_write: 3.75 per 1M tokens
    cache_write_1h: 6 per 1M tokens
    output: 15 per 1M tokens
    counts:
      web_search: 10 per 1K
    variants:
      batch:
        input: 1.50 per 1M tokens
        cached_input: 0.15 per 1M tokens
        cache_write: 1.875 per 1M tokens
        cache_write_1h: 3 per 1M tokens
        output: 7.50 per 1M tokens
  claude-sonnet-4-5:
    name: Claude Sonnet 4.5
    aliases: [claude-sonnet-4-5-20250929]
    input: 3 per 1M tokens
    cached_input: 0.30 per 1M tokens
    cache_write: 3.75 per 1M tokens
    cache_write_1h: 6 per 1M tokens
    output: 15 per 1M tokens
    counts:
      web_search: 10 per 1K
    long_context:
      above: 200K tokens
      input: 6 per 1M tokens
      cached_input: 0.60 per 1M tokens
      cache_write: 7.50 per 1M tokens
      cache_write_1h: 12 per 1M tokens
      output: 22.50 per 1M tokens
    variants:
      batch:
        input: 1.50 per 1M tokens
        cached_input: 0.15 per 1M tokens
        cache_write: 1.875 per 1M tokens
        cache_write_1h: 3 per 1M tokens
        output: 7.50 per 1M tokens
        long_context:
          input: 3 per 1M tokens
          cached_input: 0.30 per 1M tokens
          cache_write: 3.75 per 1M tokens
          cache_write_1h: 6 per 1M tokens
          output: 11.25 per 1M tokens
  claude-haiku-5-5:
    name: Claude Haiku 5.5
    input: 0.10 per 1M tokens
    cached_input: 0.01 per 1M tokens
    cache_write: 0.125 per 1M tokens
    cache_write_1h: 0.20 per 1M tokens
    output: 0.50 per 1M tokens
    counts:
      web_search: 10 per 1K
    long_context:
      above: 100K tokens
      input: 0.50 per 1M tokens
      cached_input: 0.05 per 1M tokens
      cache_write: 0.625 per 1M tokens
      cache_write_1h: 1 per 1M tokens
      output: 2.50 per 1M tokens
    variants:
      batch:
        input: 0.05 per 1M tokens
        cached_input: 0.005 per 1M tokens
        cache_write: 0.0625 per 1M tokens
        cache_write_1h: 0.10 per 1M tokens
        output: 0.25 per 1M tokens
        long_context:
          input: 0.25 per 1M tokens
          cached_input: 0.025 per 1M tokens
          cache_write: 0.3125 per 1M tokens
          cache_write_1h: 0.50 per 1M tokens
          output: 1.25 per 1M tokens
  claude-haiku-4-5:
    name: Claude Haiku 4.5
    aliases: [claude-haiku-4-5-20251001]
    input: 1 per 1M tokens
    cached_input: 0.10 per 1M tokens
    cache_write: 1.25 per 1M tokens
    cache_write_1h: 2 per 1M tokens
    output: 5 per 1M tokens
    counts:
      web_search: 10 per 1K
    variants:
      batch:
        input: 0.50 per 1M tokens
        cached_input: 0.05 per 1M tokens
        cache_write: 0.625 per 1M tokens
        cache_write_1h: 1 per 1M tokens
        output: 2.50 per 1M tokens
