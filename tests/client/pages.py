"""An HTML page as its elements and its text."""

import re
from html.parser import HTMLParser
from pathlib import Path


class Page(HTMLParser):
    def __init__(self, name):
        super().__init__()
        self.html, self.elements, self.text = Path(name).read_text(encoding="utf-8"), [], ""
        self.feed(self.html)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def positions(self, kind):
        styles = [attributes["style"] for _, attributes in self.elements if attributes.get("class") == kind]
        return [float(re.search(r"([\d.]+)%", style)[1]) for style in styles]
