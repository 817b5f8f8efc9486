"""Send: from charges to Stripe's meter, each exactly once."""

from reporter.stripe_api import LANES

__all__ = ["LANES"]
