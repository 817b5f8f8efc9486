# Every setting is described in docs/settings.md. Add keys with `pulumi config set --secret`.
config:
  tollbook:live: false
  tollbook:dataset: ai_usage
  # Some prices in rates/ need these. `none` says that your gateway has no such usage. If it has,
  # log it and give its column, such as double4: usage that is not logged can go unbilled.
  tollbook:columns:
    cached_input: none
    cache_write: none
    cache_write_1h: none
    audio: none
    characters: none
    input_audio: none
    variant: none
    counts:
      web_search: none
      storage_search: none
