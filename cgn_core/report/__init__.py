"""HTML reports: tables and seaborn figures in pages that work offline."""
