"""Reading images, surfaces, tables and BIDS trees; writing derivatives."""
