"""Tables as people publish and save them. A file passes through these modules in order:

formats         its bytes become `records`: rows of text fields, each with its line number
layout, labels  which records are the header and which the data, or else labelled values
named           or no guess at all, where the format names its columns
columns         what each column is called
rows            the text of the columns in use, without the damaged lines
numbers, times  that text as values

`table` drives these steps, and `notices` reports on them. What is ambiguous is refused, naming the
key that settles it, and what is skipped is reported.
"""
