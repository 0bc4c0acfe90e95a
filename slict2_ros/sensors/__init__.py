"""From message bytes to clean arrays and bundles. Bags and live topics both come through here."""
