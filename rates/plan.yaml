# yaml-language-server: $schema=../tollbook/catalog/rates.schema.json
meter:
  event_name: ai_usage
  display_name: AI Usage
plan:
  key: ai-passthrough
  display_name: AI Passthrough Plan
  currency: usd
  interval: month

# blended bills input and output tokens alike, at the higher of the two prices: simple, and well
# above cost. split bills each at its own price. `tollbook quote` shows the gap.
token_pricing: blended
markup: 0%

# A price that moves by more than 50% needs an override. These can go once their date has passed.
guards:
  overrides:
    - model: "google/gemini-2.5-pro"
      change: "cost per 1M tokens: cached_input $0.075 to $0.15 (+100%), cached_input@batch $0.0375 to $0.075 (+100%), input $0.75 to $1.50 (+100%), input@batch $0.375 to $0.75 (+100%), output $3.75 to $7.50 (+100%), output@batch $1.875 to $3.75 (+100%)"
      reason: Google's price from 2027-01-01
    - model: "google/gemini-3.6-flash"
      change: "cost per 1M tokens: cached_input $0.075 to $0.15 (+100%), cached_input@batch $0.0375 to $0.075 (+100%), input $0.75 to $1.50 (+100%), input@batch $0.375 to $0.75 (+100%), output $3.75 to $7.50 (+100%), output@batch $1.875 to $3.75 (+100%)"
      reason: Google's price from 2027-01-01
    - model: "google/gemini-3.7-flash"
      change: "cost per 1M tokens: cached_input $0.075 to $0.15 (+100%), input $0.75 to $1.50 (+100%), output $3.75 to $7.50 (+100%)"
      reason: Google's price from 2027-01-01
    - model: "google/gemini-3.8-flash"
      change: "cost per 1M tokens: cached_input $0.075 to $0.15 (+100%), cached_input@batch $0.0375 to $0.075 (+100%), input $0.75 to $1.50 (+100%), input@batch $0.375 to $0.75 (+100%), output $3.75 to $7.50 (+100%), output@batch $1.875 to $3.75 (+100%)"
      reason: Google's price from 2027-01-01
