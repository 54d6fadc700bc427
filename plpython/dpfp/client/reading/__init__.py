"""From a file as somebody saved it to named columns and rows of text. `opening` is the way in."""
