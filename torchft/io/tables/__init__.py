"""Tables, as delimited text or as workbooks."""
