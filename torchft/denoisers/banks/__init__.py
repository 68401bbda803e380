"""Banks of linear filters, whose risk has a closed form."""
