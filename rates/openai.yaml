# yaml-language-server: $schema=../tollbook/catalog/rates.schema.json
# Standard list prices, read from genai-prices 0.4.0, which takes them from the page below.
# A rate card has no room for every variant: flex and priority requests are held until you add them.
provider: openai
source: https://developers.openai.com/api/docs/pricing
checked: 2026-12-21
currency: usd
other_tokens: ordinary
models:
  gpt-6.3-astra:
    name: GPT-6.3 Astra
    input: 8 per 1M tokens
    cached_input: 0.40 per 1M tokens
    cache_write: 10 per 1M tokens
    output: 40 per 1M tokens
    counts:
      web_search: 10 per 1K
      storage_search: 2.50 per 1K
    long_context:
      above: 272K tokens
      input: 16 per 1M tokens
      cached_input: 0.80 per 1M tokens
      cache_write: 20 per 1M tokens
      output: 60 per 1M tokens
    variants:
      batch:
        input: 4 per 1M tokens
        cached_input: 0.20 per 1M tokens
        cache_write: 5 per 1M tokens
        output: 20 per 1M tokens
        long_context:
          input: 8 per 1M tokens
          cached_input: 0.40 per 1M tokens
          cache_write: 10 per 1M tokens
          output: 30 per 1M tokens
  gpt-6.2-sol:
    name: GPT-6.2 Sol
    input: 2 per 1M tokens
    cached_input: 0.10 per 1M tokens
    cache_write: 2.50 per 1M tokens
    output: 10 per 1M tokens
    counts:
      web_search: 10 per 1K
      storage_search: 2.50 per 1K
    long_context:
      above: 272K tokens
      input: 4 per 1M tokens
      cached_input: 0.20 per 1M tokens
      cache_write: 5 per 1M tokens
      output: 15 per 1M tokens
    variants:
      batch:
        input: 1 per 1M tokens
        cached_input: 0.05 per 1M tokens
        cache_write: 1.25 per 1M tokens
        output: 5 per 1M tokens
        long_context:
          input: 2 per 1M tokens
          cached_input: 0.10 per 1M tokens
          cache_write: 2.50 per 1M tokens
          output: 7.50 per 1M tokens
  gpt-6.1-terra:
    name: GPT-6.1 Terra
    input: 1 per 1M tokens
    cached_input: 0.05 per 1M tokens
    cache_write: 1.25 per 1M tokens
    output: 5 per 1M tokens
    counts:
      web_search: 10 per 1K
      storage_search: 2.50 per 1K
    long_context:
      above: 272K tokens
      input: 2 per 1M tokens
      cached_input: 0.10 per 1M tokens
      cache_write: 2.50 per 1M tokens
      output: 7.50 per 1M tokens
    variants:
      batch:
        input: 0.50 per 1M tokens
        cached_input: 0.025 per 1M tokens
        cache_write: 0.625 per 1M tokens
        output: 2.50 per 1M tokens
        long_context:
          input: 1 per 1M tokens
          cached_input: 0.05 per 1M tokens
          cache_write: 1.25 per 1M tokens
          output: 3.75 per 1M tokens
  gpt-6-luna:
    name: GPT-6 Luna
    input: 0.10 per 1M tokens
    cached_input: 0.01 per 1M tokens
    cache_write: 0.125 per 1M tokens
    output: 0.50 per 1M tokens
    counts:
      web_search: 10 per 1K
      storage_search: 2.50 per 1K
    long_context:
      above: 272K tokens
      input: 0.20 per 1M tokens
      cached_input: 0.02 per 1M tokens
      cache_write: 0.25 per 1M tokens
      output: 0.75 per 1M tokens
    variants:
      batch:
        input: 0.05 per 1M tokens
        cached_input: 0.005 per 1M tokens
        cache_write: 0.0625 per 1M tokens
        output: 0.25 per 1M tokens
        long_context:
          input: 0.10 per 1M tokens
          cached_input: 0.01 per 1M tokens
          cache_write: 0.125 per 1M tokens
          output: 0.375 per 1M tokens
  gpt-5.5:
    name: GPT-5.5
    aliases: [gpt-5.5-2026-04-23, gpt-5.5-2026-04-24]
    input: 5 per 1M tokens
    cached_input: 0.50 per 1M tokens
    output: 30 per 1M tokens
    counts:
      web_search: 10 per 1K
      storage_search: 2.50 per 1K
    long_context:
      above: 272K tokens
      input: 10 per 1M tokens
      cached_input: 1 per 1M tokens
      output: 45 per 1M tokens
    variants:
      batch:
        input: 2.50 per 1M tokens
        cached_input: 0.25 per 1M tokens
        output: 15 per 1M tokens
        long_context:
          input: 5 per 1M tokens
          cached_input: 0.50 per 1M tokens
          output: 22.50 per 1M tokens
  gpt-5.4:
    name: GPT-5.4
    aliases: [gpt-5.4-2026-03-05]
    input: 2.50 per 1M tokens
    cached_input: 0.25 per 1M tokens
    output: 15 per 1M tokens
    counts:
      web_search: 10 per 1K
      storage_search: 2.50 per 1K
    long_context:
      above: 272K tokens
      input: 5 per 1M tokens
      cached_input: 0.50 per 1M tokens
      output: 22.50 per 1M tokens
    variants:
      batch:
        input: 1.25 per 1M tokens
        cached_input: 0.13 per 1M tokens
        output: 7.50 per 1M tokens
        long_context:
          input: 2.50 per 1M tokens
          cached_input: 0.25 per 1M tokens
          output: 11.25 per 1M tokens
  gpt-5.4-mini:
    name: GPT-5.4 mini
    aliases: [gpt-5.4-mini-2026-03-17]
    input: 0.75 per 1M tokens
    cached_input: 0.075 per 1M tokens
    output: 4.50 per 1M tokens
    counts:
      web_search: 10 per 1K
      storage_search: 2.50 per 1K
    variants:
      batch:
        input: 0.375 per 1M tokens
        cached_input: 0.0375 per 1M tokens
        output: 2.25 per 1M tokens
  gpt-5.2:
    name: GPT-5.2
    aliases: [gpt-5.2-2025-12-11]
    input: 1.75 per 1M tokens
    cached_input: 0.175 per 1M tokens
    output: 14 per 1M tokens
    counts:
      web_search: 10 per 1K
      storage_search: 2.50 per 1K
    variants:
      batch:
        input: 0.875 per 1M tokens
        cached_input: 0.0875 per 1M tokens
        output: 7 per 1M tokens
  gpt-5:
    name: GPT-5
    aliases: [gpt-5-2025-08-07]
    input: 1.25 per 1M tokens
    cached_input: 0.125 per 1M tokens
    output: 10 per 1M tokens
    counts:
      web_search: 10 per 1K
      storage_search: 2.50 per 1K
    variants:
      batch:
        input: 0.625 per 1M tokens
        cached_input: 0.0625 per 1M tokens
        output: 5 per 1M tokens
  gpt-5-mini:
    name: GPT-5 mini
    aliases: [gpt-5-mini-2025-08-07]
    input: 0.25 per 1M tokens
    cached_input: 0.025 per 1M tokens
    output: 2 per 1M tokens
    counts:
      web_search: 10 per 1K
      storage_search: 2.50 per 1K
    variants:
      batch:
        input: 0.125 per 1M tokens
        cached_input: 0.0125 per 1M tokens
        output: 1 per 1M tokens
  gpt-5-nano:
    name: GPT-5 nano
    aliases: [gpt-5-nano-2025-08-07]
    input: 0.05 per 1M tokens
    cached_input: 0.005 per 1M tokens
    output: 0.40 per 1M tokens
    counts:
      web_search: 10 per 1K
      storage_search: 2.50 per 1K
    variants:
      batch:
        input: 0.025 per 1M tokens
        cached_input: 0.0025 per 1M tokens
        output: 0.20 per 1M tokens
  gpt-4.1:
    name: GPT-4.1
    aliases: [gpt-4.1-2025-04-14]
    input: 2 per 1M tokens
    cached_input: 0.50 per 1M tokens
    output: 8 per 1M tokens
    counts:
      web_search: 10 per 1K
      storage_search: 2.50 per 1K
    variants:
      batch:
        input: 1 per 1M tokens
        output: 4 per 1M tokens
  gpt-4.1-mini:
    name: GPT-4.1 mini
    aliases: [gpt-4.1-mini-2025-04-14]
    input: 0.40 per 1M tokens
    cached_input: 0.10 per 1M tokens
    output: 1.60 per 1M tokens
    counts:
      web_search: 10 per 1K
      storage_search: 2.50 per 1K
    variants:
      batch:
        input: 0.20 per 1M tokens
        output: 0.80 per 1M tokens
  gpt-4o:
    name: GPT-4o
    aliases: [gpt-4o-2024-08-06, gpt-4o-2024-11-20]
    input: 2.50 per 1M tokens
    cached_input: 1.25 per 1M tokens
    output: 10 per 1M tokens
    counts:
      web_search: 10 per 1K
      storage_search: 2.50 per 1K
    variants:
      batch:
        input: 1.25 per 1M tokens
        output: 5 per 1M tokens
  gpt-4o-mini:
    name: GPT-4o mini
    aliases: [gpt-4o-mini-2024-07-18]
    input: 0.15 per 1M tokens
    cached_input: 0.075 per 1M tokens
    output: 0.60 per 1M tokens
    counts:
      web_search: 10 per 1K
      storage_search: 2.50 per 1K
    variants:
      batch:
        input: 0.075 per 1M tokens
        output: 0.30 per 1M tokens
  o3:
    aliases: [o3-2025-04-16]
    input: 2 per 1M tokens
    cached_input: 0.50 per 1M tokens
    output: 8 per 1M tokens
    counts:
      web_search: 10 per 1K
      storage_search: 2.50 per 1K
    variants:
      batch:
        input: 1 per 1M tokens
        output: 4 per 1M tokens
  o4-mini:
    aliases: [o4-mini-2025-04-16]
    input: 1.10 per 1M tokens
    cached_input: 0.275 per 1M tokens
    output: 4.40 per 1M tokens
    counts:
      web_search: 10 per 1K
      storage_search: 2.50 per 1K
    variants:
      batch:
        input: 0.55 per 1M tokens
        output: 2.20 per 1M tokens
  text-embedding-3-small:
    input: 0.02 per 1M tokens
  text-embedding-3-large:
    input: 0.13 per 1M tokens
  whisper-1:
    name: Whisper
    audio: 0.006 per minute
  tts-1:
    name: TTS-1
    characters: 15 per 1M characters
