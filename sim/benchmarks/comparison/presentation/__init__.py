"""Turn the comparison's results into sentences, figures and a page. Nothing here measures."""
