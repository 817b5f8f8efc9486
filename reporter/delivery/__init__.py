"""Send: from charges to Stripe's meter, each exactly once."""

from reporter.delivery.sending import LANES

__all__ = ["LANES"]
