"""Rate: from readings to `charges`, each the difference between what is due and what was sent."""
