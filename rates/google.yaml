# yaml-language-server: $schema=../tollbook/catalog/rates.schema.json
# Standard list prices, read from genai-prices 0.4.0, which takes them from the page below.
# A rate card has no room for every variant: any but batch is held until you add it.
provider: google
source: https://ai.google.dev/gemini-api/docs/pricing
checked: 2026-12-21
currency: usd
other_tokens: ordinary
models:
  gemini-4-argon:
    name: Gemini 4 Argon
    input: 4 per 1M tokens
    cached_input: 0.20 per 1M tokens
    output: 20 per 1M tokens
    counts:
      web_search: 14 per 1K
    variants:
      batch:
        input: 2 per 1M tokens
        cached_input: 0.10 per 1M tokens
        output: 10 per 1M tokens
  gemini-4-neon:
    name: Gemini 4 Neon
    input: 3 per 1M tokens
    cached_input: 0.15 per 1M tokens
    output: 15 per 1M tokens
    counts:
      web_search: 14 per 1K
    variants:
      batch:
        input: 1.50 per 1M tokens
        cached_input: 0.075 per 1M tokens
        output: 7.50 per 1M tokens
  gemini-4-hydrogen:
    name: Gemini 4 Hydrogen
    input: 1.50 per 1M tokens
    cached_input: 0.075 per 1M tokens
    output: 7.50 per 1M tokens
    counts:
      web_search: 14 per 1K
    variants:
      batch:
        input: 0.75 per 1M tokens
        cached_input: 0.0375 per 1M tokens
        output: 3.75 per 1M tokens
  gemini-3.8-flash:
    name: Gemini 3.8 Flash
    input: 0.75 per 1M tokens
    cached_input: 0.075 per 1M tokens
    output: 3.75 per 1M tokens
    counts:
      web_search: 14 per 1K
    variants:
      batch:
        input: 0.375 per 1M tokens
        cached_input: 0.0375 per 1M tokens
        output: 1.875 per 1M tokens
    from:
      2027-01-01:
        input: 1.50 per 1M tokens
        cached_input: 0.15 per 1M tokens
        output: 7.50 per 1M tokens
        counts:
          web_search: 14 per 1K
        variants:
          batch:
            input: 0.75 per 1M tokens
            cached_input: 0.075 per 1M tokens
            output: 3.75 per 1M tokens
  gemini-3.7-flash:
    name: Gemini 3.7 Flash
    input: 0.75 per 1M tokens
    cached_input: 0.075 per 1M tokens
    output: 3.75 per 1M tokens
    counts:
      web_search: 14 per 1K
    from:
      2027-01-01:
        input: 1.50 per 1M tokens
        cached_input: 0.15 per 1M tokens
        output: 7.50 per 1M tokens
        counts:
          web_search: 14 per 1K
  gemini-3.6-flash:
    name: Gemini 3.6 Flash
    input: 0.75 per 1M tokens
    cached_input: 0.075 per 1M tokens
    output: 3.75 per 1M tokens
    counts:
      web_search: 14 per 1K
    variants:
      batch:
        input: 0.375 per 1M tokens
        cached_input: 0.0375 per 1M tokens
        output: 1.875 per 1M tokens
    from:
      2027-01-01:
        input: 1.50 per 1M tokens
        cached_input: 0.15 per 1M tokens
        output: 7.50 per 1M tokens
        counts:
          web_search: 14 per 1K
        variants:
          batch:
            input: 0.75 per 1M tokens
            cached_input: 0.075 per 1M tokens
            output: 3.75 per 1M tokens
  gemini-3.5-flash:
    name: Gemini 3.5 Flash
    input: 1.50 per 1M tokens
    cached_input: 0.15 per 1M tokens
    output: 9 per 1M tokens
    counts:
      web_search: 14 per 1K
  gemini-3.5-flash-lite:
    name: Gemini 3.5 Flash Lite
    input: 0.30 per 1M tokens
    cached_input: 0.03 per 1M tokens
    output: 2.50 per 1M tokens
    counts:
      web_search: 14 per 1K
    variants:
      batch:
        input: 0.15 per 1M tokens
        cached_input: 0.02 per 1M tokens
        output: 1.25 per 1M tokens
  gemini-3.1-pro-preview:
    name: Gemini 3.1 Pro Preview
    input: 2 per 1M tokens
    cached_input: 0.20 per 1M tokens
    output: 12 per 1M tokens
    counts:
      web_search: 14 per 1K
    long_context:
      above: 200K tokens
      input: 4 per 1M tokens
      cached_input: 0.40 per 1M tokens
      output: 18 per 1M tokens
    variants:
      batch:
        input: 1 per 1M tokens
        output: 6 per 1M tokens
        long_context:
          input: 2 per 1M tokens
          output: 9 per 1M tokens
  # The Gemini API routes this model to 3.8 Flash, and bills it so. Vertex AI prices differ.
  gemini-2.5-pro:
    name: Gemini 2.5 Pro
    input: 0.75 per 1M tokens
    cached_input: 0.075 per 1M tokens
    output: 3.75 per 1M tokens
    counts:
      web_search: 35 per 1K
    variants:
      batch:
        input: 0.375 per 1M tokens
        cached_input: 0.0375 per 1M tokens
        output: 1.875 per 1M tokens
    from:
      2027-01-01:
        input: 1.50 per 1M tokens
        cached_input: 0.15 per 1M tokens
        output: 7.50 per 1M tokens
        counts:
          web_search: 35 per 1K
        variants:
          batch:
            input: 0.75 per 1M tokens
            cached_input: 0.075 per 1M tokens
            output: 3.75 per 1M tokens
  gemini-2.5-flash:
    name: Gemini 2.5 Flash
    input: 0.30 per 1M tokens
    cached_input: 0.03 per 1M tokens
    output: 2.50 per 1M tokens
    input_audio: 0.30 per 1M tokens
    cached_audio: 0.03 per 1M tokens
    counts:
      web_search: 35 per 1K
    variants:
      batch:
        input: 0.15 per 1M tokens
        cached_input: 0.02 per 1M tokens
        output: 1.25 per 1M tokens
        input_audio: 0.15 per 1M tokens
        cached_audio: 0.02 per 1M tokens
  gemini-2.5-flash-lite:
    name: Gemini 2.5 Flash Lite
    input: 0.10 per 1M tokens
    cached_input: 0.01 per 1M tokens
    output: 0.40 per 1M tokens
    input_audio: 0.30 per 1M tokens
    cached_audio: 0.03 per 1M tokens
    counts:
      web_search: 35 per 1K
    variants:
      batch:
        input: 0.05 per 1M tokens
        output: 0.20 per 1M tokens
        input_audio: 0.15 per 1M tokens
  gemini-embedding-001:
    name: Gemini Embedding
    input: 0.15 per 1M tokens
