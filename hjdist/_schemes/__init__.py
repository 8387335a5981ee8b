"""Channels in, design out."""
