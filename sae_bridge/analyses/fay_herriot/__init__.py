"""The Fay–Herriot family: a table of direct estimates in, a table of better ones out."""
