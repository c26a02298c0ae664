"""The summary, the plots and the page."""
