"""Plans goods that keep by a reorder rule: in units, in milliseconds, and with a proof or a gap."""
