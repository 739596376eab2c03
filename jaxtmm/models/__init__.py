"""Parameters and their validation. No inference happens here."""
