"""What the kinds of figure are built from, and how they are chosen and saved."""
