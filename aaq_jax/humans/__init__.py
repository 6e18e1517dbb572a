"""The person who is advised: how they act, and how to estimate that from their actions."""
