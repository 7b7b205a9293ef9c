"""The studies that ask for rates of growth and division from size distributions."""
