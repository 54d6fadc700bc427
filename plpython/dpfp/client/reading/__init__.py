"""From a file as somebody saved it to named columns and rows of text. `leak.open_leak` is the way in."""
