"""How much an estimate depends on the forms of the unknown functions behind it."""
