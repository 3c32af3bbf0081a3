"""Tables, findings, figures and the page, drawn from a result folder alone."""
