"""Read: from a source to `readings`, window by window."""
