"""The result Dataset: its schema, statistics and plots."""
