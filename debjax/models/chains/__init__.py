"""Food chains: a vessel, a substrate, and levels that each eat the one below."""
