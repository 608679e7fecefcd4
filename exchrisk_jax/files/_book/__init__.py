"""Credit books: their headings, PDs and losses, and what may be amiss in them."""
