"""What a column's cells mean, whichever file or frame they came from: numbers, dates and words."""
