"""The table of cells, and all that shows it: terminal, Markdown, LaTeX and HTML."""
