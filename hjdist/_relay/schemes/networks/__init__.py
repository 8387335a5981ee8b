"""The schemes for several Eves, and for Eves with arrays. docs/method.md has the mathematics."""
