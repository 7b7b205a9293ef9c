"""The cycle that a culture repeats under periodic transfers, or in a turbidostat."""
