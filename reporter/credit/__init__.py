"""The allowance, prepaid credit, and the balances that a gateway reads."""
