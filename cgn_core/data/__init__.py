"""Data files: tables as people save them, and the doses and observations in them."""
