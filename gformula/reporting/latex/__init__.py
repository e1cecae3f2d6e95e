"""LaTeX that compiles with pdflatex and booktabs alone, and fits an A4 page."""
