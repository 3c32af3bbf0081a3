"""Tables as people publish and save them.

`records` splits a file into fields, `layout` finds the header and the data among them, `table`
collects columns, and `numbers` and `times` convert them. What is ambiguous is refused, naming the
key that settles it, and what is skipped is reported.
"""
