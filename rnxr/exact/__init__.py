"""The master equation, the rate equations and closed forms."""
