"""A hook of MkDocs that typesets formulas as MathML, so that the site needs no script and no network."""

import html
import re

from latex2mathml.converter import convert


def on_page_content(content, **_):
    def typeset(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(r'(?s)<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', typeset, content)
