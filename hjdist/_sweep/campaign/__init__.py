"""Campaigns, and reading them as people type them."""
