"""Tables as people hold them: their columns, the columns' names, numbers and dates. No torch."""
