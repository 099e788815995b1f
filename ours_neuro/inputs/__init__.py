"""Finding and reading images, surfaces, tables and BIDS trees."""
