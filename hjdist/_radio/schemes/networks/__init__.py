"""The schemes for several Eves, and for Eves with arrays. docs/networks.md has the mathematics."""
