"""A whole run: messages in, results out. Bags and live topics both come through here."""
